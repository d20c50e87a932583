import json
import os
import re
from functools import cache
from pathlib import Path

import pytest
from filelock import FileLock

from tests.helpers import run_python

pytest.importorskip("triton")

# The most shared memory that one block may have, in KB.
TARGETS = {"sm_75": 64, "sm_80": 163, "sm_86": 99, "sm_90": 227, "sm_100": 227}
TARGETS |= {"sm_120": 99, "gfx942": 64}
AUDITED = "sm_75", "sm_86"  # with every Triton, and for their stack
LARGE = "sm_90", "sm_100"  # with every Triton too, since their matrix instructions are their own
# What PyTorch 2.10, 2.13 and 2.14 pin, and the latest.
PINNED = "3.7.1"
VERSIONS = "3.6.0", PINNED, "3.8.0", "3.9.0"
SPILLING = "attention", "recurrence"  # a few bytes, under some versions
HERE = Path(__file__).parent
ROOT = HERE.parents[1]
TARGET = "qwen2:fp16", "qwen2:bf16"
HYBRID = "qwen3_5_moe_text:fp16", "general:bf16"
PACKED = "Q4_K:fp16"
CACHES = "qwen2+int8:fp16", "qwen2+fp8:bf16", "qwen2+int4:fp16"
EVERY_CASE = (
    "Q4_K+Q6_K+Q8_0+awq+fp8+nf4+nvfp4:fp16",
    "Q3_K:bf16",
    "Q5_K:fp32",
    *TARGET,
    *HYBRID,
    *CACHES,
    "qwen2:fp32",
    "qwen3_5_moe_text:fp32",
    "qwen3:fp16",
    "llama:fp16",
    "gpt2:fp16",
)
EVERY_CASE += ("mistral:bf16",)


@cache
def compiled(target, cases=("qwen2:fp16",), path=None):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [path, str(ROOT)]))}
    return json.loads(run_python(HERE / "ahead_of_time.py", target, *cases, env=environment))


def assert_sound(kernels, target):
    sources = "".join(path.read_text() for path in ROOT.glob("kernels/*/triton*.py"))
    unused = {"recurrence_blocks_kernel"} if target == "sm_75" else set()
    assert {c["kernel"] for c in kernels} == set(
        re.findall(r"def (\w+_kernel)\(", sources)
    ) - unused
    assert max(c["shared"] for c in kernels) <= TARGETS[target] * 1024
    if target in AUDITED:
        in_16_bits = [c for c in kernels if not c["case"].endswith("fp32")]
        assert [c for c in in_16_bits if c["stack"] > 64 or c["local"]] == []
        assert [c for c in in_16_bits if c["stack"] and not c["kernel"].startswith(SPILLING)] == []


def assert_attention_streams(kernels):
    """The target's keys and values each have two buffers or more, in each of three variants."""
    attention = [c for c in kernels if (c["kernel"], c["case"]) == ("attention_kernel", TARGET[0])]
    assert len(attention) == 3
    assert all(len(c["buffers"]) >= 2 and c["buffers"][-2] >= 2 for c in attention), attention


def test_every_kernel_compiles_and_fits_the_oldest_gpu():
    kernels = compiled("sm_75", (TARGET[0], HYBRID[0], PACKED, CACHES[0]))
    assert_sound(kernels, "sm_75")
    attention = [c for c in kernels if (c["kernel"], c["case"]) == ("attention_kernel", TARGET[0])]
    assert {c["rows"] for c in attention} == {8, 16}


@pytest.mark.slow
@pytest.mark.parametrize("target", [target for target in TARGETS if target not in AUDITED + LARGE])
def test_other_gpus(target):
    assert_sound(compiled(target, (TARGET[0], *HYBRID, PACKED, CACHES[1])), target)


@pytest.fixture(params=VERSIONS)
def other_triton(request):
    """The version, and a folder that holds it."""
    folder = request.config.cache.mkdir("triton") / request.param
    with FileLock(f"{folder}.lock"):
        if not (folder / "triton").exists():
            package = f"triton=={request.param}"
            run_python("-m", "pip", "install", "-q", "--no-deps", "--target", folder, package)
    return request.param, str(folder)


@pytest.mark.slow
@pytest.mark.parametrize("target", AUDITED)
def test_each_triton_compiles_every_kernel(other_triton, target):
    version, path = other_triton
    cases = EVERY_CASE if version == PINNED else (TARGET[1], HYBRID[0], "Q6_K:bf16", CACHES[2])
    kernels = compiled(target, cases, path)
    assert {c["triton"] for c in kernels} == {version}
    assert_sound(kernels, target)


@pytest.mark.slow
@pytest.mark.parametrize("target", LARGE)
def test_each_triton_compiles_every_kernel_for_large_gpus(other_triton, target):
    """For sm_90 and the Tritons of PyTorch 2.11 and 2.13, with every candidate and `doctor`."""
    version, path = other_triton
    cases = TARGET[0], HYBRID[0], "nf4+Q4_K:fp16", CACHES[1]
    if target == "sm_90" and version in VERSIONS[:2]:
        cases += "doctor:fp16", "doctor:bf16", "candidates:fp16", "candidates+nf4:fp16", HYBRID[1]
        cases += TARGET[1], "Q6_K+Q8_0+awq+fp8+nvfp4:fp16", "Q3_K:bf16", "Q5_K:fp32", "qwen2:fp32"
    kernels = compiled(target, cases, path)
    assert {c["triton"] for c in kernels} == {version}
    assert_sound(kernels, target)
    assert {16, 64} <= {c["rows"] for c in kernels if c["kernel"] == "packed_kernel"}
    assert {16, 64} == {c["rows"] for c in kernels if c["kernel"] == "experts_kernel"}
    assert_attention_streams(kernels)


@pytest.mark.slow
def test_every_candidate_fits_a_small_gpu_and_attention_streams():
    kernels = compiled("sm_86", (TARGET[0], "candidates:fp16", "candidates+nf4:fp16"))
    assert max(c["shared"] for c in kernels) <= TARGETS["sm_86"] * 1024
    assert_attention_streams(kernels)


@pytest.mark.slow
def test_each_triton_s_interpreter_passes_the_self_check(other_triton):
    script = """
import torch, triton
from ecusum_fast.engine.checks.self_check import KernelSetup, check_kernels
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.linear.packed import Coding, PackedKind
from ecusum_fast.engine.models.network import ExpertProduct, Heads, Shape, Taps
shape = Shape(72, 75, 6, 2, 24, logits=1003, max_positions=512)
setup = KernelSetup(load_kernels("triton"), torch.device("cpu"), torch.float16, shape, 999,
    carries=(Taps(40, 4), Heads(1, 1, 40, 8)), expert_products=(ExpertProduct(8, 32, True, True),),
    gates=True, packed=(PackedKind(Coding(5, 256, 0, True, 32, 63), torch.float16, 256),),
    kv_dtype="int4")
print(triton.__version__, *(check for check in check_kernels(setup) if check.problem))
"""
    version, path = other_triton
    assert run_python("-c", script, env=os.environ | {"PYTHONPATH": path}).strip() == version


@pytest.mark.slow
def test_bulk_loads_are_vectorised_on_sm_86():
    kernels = compiled("sm_86", (TARGET[0], CACHES[0]))
    target_model = [c for c in kernels if not c["kernel"].startswith(("plan", "share", "commit"))]
    assert target_model and [c for c in target_model if not c["wide_loads"]] == []
    # A lone tile is read with a logit or two for each thread, by each of the draw's two ways, and
    # the drawn token's bare logit alone. A quantized cache's scales are read one by one.
    narrow = {"draw_kernel": 5, "score_kernel": 2}
    for c in target_model:
        coded = c["case"] in CACHES and c["kernel"] == "attention_kernel"
        scales = coded and (4 if c["rows"] == 16 else 8)  # Longer tiles have two loops.
        assert c["narrow_half_loads"] <= narrow.get(c["kernel"], scales), c
