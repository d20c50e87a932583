"""Compile every launch that the engine makes for the target model, with no GPU.

Run as a script, since the interpreter patches Triton for good: ahead_of_time.py sm_86 qwen2:fp16
A case such as qwen2+int8:fp16 has a quantized cache, and nf4+awq:fp16 packed products.
candidates:fp16 and candidates+nf4:fp16 have all that tuning may choose, and doctor:fp16 its own.
The engine runs on meta tensors, and Triton's own binder specialises each launch's arguments.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from bench.suites.packed_linear import CODINGS
from ecusum_fast.cli.doctor.examination import Examination
from ecusum_fast.cli.doctor.kernel_timings import CASES
from ecusum_fast.cli.doctor.random_model import TARGET, TARGET_VOCAB
from ecusum_fast.engine.capacity import Capacity
from ecusum_fast.engine.checks import cache_cases
from ecusum_fast.engine.checks.cases import CASES as CHECKS
from ecusum_fast.engine.checks.packed_cases import random_weight
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models.architectures import build_network
from ecusum_fast.engine.models.hardware import DTYPES
from ecusum_fast.engine.models.network import Attention, ExpertProduct, Shape
from ecusum_fast.engine.models.placement import Placement
from ecusum_fast.engine.packing import StepLayout
from ecusum_fast.engine.runner import Runner
from ecusum_fast.engine.tuning import workloads
from ecusum_fast.engine.tuning.tuner import PRODUCT_CANDIDATES, every_candidate
from ecusum_fast.kernels.attention.codes import LARGEST
from ecusum_fast.kernels.attention.triton_blocks import DEFAULT_BLOCKS, SHARING_CANDIDATES
from ecusum_fast.kernels.convolution.inputs import Taps
from ecusum_fast.kernels.decode_step.state import Cuts
from ecusum_fast.kernels.experts.inputs import ExpertWeights, PackedExperts, group_pairs
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.linear.packed import PackedKind
from ecusum_fast.kernels.recurrence.inputs import Heads
from ecusum_fast.kernels.support.triton_launch import intercept
from tests.kernels.launching import assume_capability

META = torch.device("meta")
R1 = {"hidden_size": 1536, "intermediate_size": 8960, "num_attention_heads": 12}
# DeepSeek-R1-Distill-Qwen-1.5B, Qwen3-0.6B, SmolLM2's heads and GPT-2, with vocab sizes
MODELS = {
    "qwen2": ({**R1, "num_key_value_heads": 2, "vocab_size": 151_936}, 151_665),
    "qwen3": ({"hidden_size": 1024, "num_attention_heads": 16, "num_key_value_heads": 8}, 151_669),
    "llama": ({"hidden_size": 576, "num_attention_heads": 9, "num_key_value_heads": 3}, 32_000),
    "gpt2": ({}, 50_257),
    "mistral": ({"num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256}, 32_000),
}
# Qwen3.5-35B-A3B's sizes, with one layer of each kind
HYBRID = {"hidden_size": 2048, "num_attention_heads": 16, "num_key_value_heads": 2}
HYBRID |= {"num_hidden_layers": 2, "layer_types": ["linear_attention", "full_attention"]}
MODELS["qwen3_5_moe_text"] = HYBRID, 248_077
# What the target model's cases already compile, whatever the sizes.
COMMON = {"scan", "draw", "commit", "greedy", "score", "plan", "merge", "norm", "activation"}
STEPS = [StepLayout(1, 1, 1), StepLayout(256, 256, 256), StepLayout(700, 90, 12, 10)]


def general_path(dtype):
    """Falcon-H1's scan, LFM2's convolution, and gpt-oss's attention and MXFP4 experts."""
    shape = Shape(2880, 2880, 64, 8, 64, logits=201_088, max_positions=131_072)
    setup = KernelSetup(
        load_kernels("triton"),
        torch.device("meta"),
        dtype,
        shape,
        200_019,
        attentions=(Attention(64, 8, 64, 0.125, window=128, sinks=True),),
        carries=(Taps(1024, 3, silu=False), Heads(1, 48, 256, 64, delta=False)),
        expert_products=(ExpertProduct(5760, 2880, biased=True, packed=True),),
    )
    for name in "attention", "convolution", "recurrence", "experts":
        list(CHECKS[name](setup))


def packed_products(dtype, names, every_candidate=False):
    """At the target's inputs, at each number of rows that has its own blocks; and as experts."""
    kernels, empty = load_kernels("triton"), partial(torch.empty, dtype=dtype, device=META)
    for name, inputs in itertools.product(names, (1536, 8960)[not every_candidate :]):
        weight = random_weight(PackedKind(*CODINGS[name], inputs), 1, dtype)
        weight = weight.map(lambda part: part.to(META).expand(1536, -1))
        product = kernels.prepare_linear(weight, empty(1536), product="own")
        for rows, candidates in PRODUCT_CANDIDATES.items():
            for blocks in candidates if every_candidate else candidates[:1]:
                product.blocks = {rows: blocks}
                for product.processors in (0, 1000)[not every_candidate :]:  # whole, and split
                    product(empty(rows, inputs))
        product.most_rows = 0
        product(empty(1, inputs))
    product.look_up(empty(5, dtype=torch.int32))
    for tokens in 3, 70:
        groups = group_pairs(empty(tokens, 2, dtype=torch.int64), 4)
        kernels.experts(empty(tokens, inputs), ExpertWeights(PackedExperts(weight, 4)), groups)


def candidates(dtype):
    """Of attention and the decode step."""
    setup = KernelSetup(load_kernels("triton"), META, dtype, TARGET, TARGET_VOCAB)
    for kernel, _, tried in every_candidate(setup):
        list(CHECKS[kernel](tried))


def doctor(dtype):
    """Its checks of every kernel and cache and, in FP16, all that it times."""
    exam = Examination("meta", "triton", "target")
    setup = replace(exam.every_kernel, dtype=dtype)
    for name in CHECKS:
        list(CHECKS[name](setup))
    for kind, probe in itertools.product(LARGEST, (cache_cases.rotary, cache_cases.attention)):
        list(probe(replace(setup, kv_dtype=kind)))
    for cases in CASES.values() if dtype == torch.float16 else ():
        for _, workload in cases(exam, exam.setup):
            workload.call()


def launches(kind, dtype, capability=80):
    seen, (first, *more) = [], kind.split("+")
    with intercept(seen.append), assume_capability(capability):
        if first in CODINGS:
            packed_products(dtype, [first, *more])
        elif first == "candidates":
            packed_products(dtype, more, every_candidate=True) if more else candidates(dtype)
        elif first in ("general", "doctor"):
            general_path(dtype) if first == "general" else doctor(dtype)
        else:
            native_path(dtype, first, *more)
    if kind in ("general", "qwen3_5_moe_text") or "+" in kind:
        return [x for x in seen if x.kernel.__name__.removesuffix("_kernel") not in COMMON]
    return seen


def native_path(dtype, kind, cache="auto"):
    from transformers import AutoConfig, AutoModelForCausalLM

    sizes, vocab = MODELS[kind]
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(
            AutoConfig.for_model(kind, **{"num_hidden_layers": 1} | sizes)
        )
    network = build_network(model, Placement(load_kernels("triton"), torch.device("meta"), dtype))
    if kind == "mistral":  # It stands in for Gemma 2: heads of 256, a window and a soft cap.
        capped = partial(network.kernels.attention, softcap=50.0)
        network = replace(network, kernels=replace(network.kernels, attention=capped))
    runner = Runner(network, vocab, Capacity(256, 2048, 20_000, 0, 8, states=999, kv_dtype=cache))
    runner.list_next(np.ones(1, np.int32))
    for layout in STEPS:
        logits = runner.compute(layout)
    if (kind, cache) == ("qwen2", "auto"):
        tokens = runner.inputs[: len(logits)]
        network.kernels.score(logits, vocab, tokens, tokens, runner.listings, Cuts(2.0, -1.0, 20))
        network.kernels.divergence(logits, logits, vocab)
        in_teams = DEFAULT_BLOCKS._replace(sharing=SHARING_CANDIDATES[-1])
        workloads.attention(KernelSetup.of(network, vocab), 8, 512).call(blocks=in_teams)


def compile_launch(launch, target):
    kernel, backend = launch.kernel, make_backend(target)
    binder = create_function_from_signature(kernel.signature, kernel.params, backend)
    bound = binder(*launch.args, **launch.options)
    options, signature, constants, attributes = kernel._pack_args(backend, launch.options, *bound)
    source = ASTSource(kernel, signature, constants, attributes)
    return triton.compile(source, target=target, options=options.__dict__)


def describe(compiled, launch):
    facts = {"kernel": compiled.name, "shared": compiled.metadata.shared}
    facts |= {"triton": triton.__version__, "rows": launch.options.get("BLOCK_M")}
    # Blocks of keys or values that are in flight together are one allocation, of that many.
    buffers = re.findall(
        r"local_alloc : \(\) -> !ttg.memdesc<(\d+)x\d+x128x(?:b?f16|i8)", compiled.asm["ttgir"]
    )
    facts["buffers"] = sorted(map(int, buffers))
    if "cubin" in compiled.asm:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(compiled.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        for name in ("REG", "STACK", "LOCAL"):
            facts[name.lower()] = int(re.search(rf"{name}:(\d+)", usage).group(1))
        ptx = compiled.asm["ptx"]
        wide = r"ld\.global\S*\.v4\.\w32|ld\.global\S*\.v2\.\w64|cp\.async\.cg\S* .*0x10"
        facts["wide_loads"] = len(re.findall(wide, ptx))
        facts["narrow_half_loads"] = len(
            re.findall(r"ld\.global(?:\.[\w:]+)*?(?<!\.v[24])\.b16", ptx)
        )
    return facts


if __name__ == "__main__":
    name, *cases = sys.argv[1:]
    target = GPUTarget("cuda", int(name[3:]), 32) if "sm_" in name else GPUTarget("hip", name, 64)
    torch.version.hip = None if "sm_" in name else "assumed"
    results = {}
    for case in cases:
        kind, dtype = case.split(":")
        for launch in launches(kind, DTYPES[dtype], target.arch if "sm_" in name else 80):
            compiled = compile_launch(launch, target)
            if compiled.hash not in results:
                results[compiled.hash] = {"case": case, **describe(compiled, launch)}
    print(json.dumps(list(results.values())))
