"""One throughput contender in a process of its own, so that its memory is its own too.

The file also runs under vLLM's interpreter, so it imports nothing of the project at the top. It
reads a job from the first line of standard input, and then decodes once for each further line.
"""

import json
import os
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

TEMPERATURE, MIN_P = 0.6, 0.05
Job = dict[str, Any]
Decode = Callable[[list[list[int]], int], int]
"""Takes prompts and a number of new tokens for each, and returns how many tokens it drew."""


def _decoder(job: Job) -> Any:
    from ecusum_fast import Decoder

    settings = {"precision": job["precision"], "device": job["device"], **job["engine"]}
    expand = job["contender"] == "dequantized"
    if job["contender"] == "general":
        settings["implementation"] = "transformers"
    if job["contender"] == "undrafted":
        settings["draft_tokens"] = 0
    return Decoder(job["model"], expand=expand, **settings)


def engine(job: Job) -> Decode:
    decoder = _decoder(job)

    def decode(prompts: list[list[int]], new_tokens: int) -> int:
        traces = decoder.generate(
            prompts,
            "ecusum" if job["contender"] == "controller" else "vanilla",
            monitor=job["contender"] != "plain",
            temperature=job["temperature"],
            min_p=MIN_P,
            max_new_tokens=new_tokens,
            ignore_eos=job["ignore_eos"],
        )
        injected = sum(step.injected for trace in traces for step in trace.interventions)
        return sum(trace.generated_tokens for trace in traces) - injected

    return decode


def products(job: Job) -> Decode:
    """The engine's own products, at the sizes that its scheduler gives them, and nothing else."""
    import torch

    from ecusum_fast.engine.paging.sequence import Sequence
    from ecusum_fast.scheduling.sequence import Request

    decoder = _decoder(job)
    runner = decoder.engine.runner
    network: Any = runner.network
    if network.carries or not hasattr(network, "layers"):
        raise ValueError("the contender 'products' is for native models of attention alone")
    shape = network.shape
    dtype = network.kernels.activation_dtype(network.dtype)
    rows = runner.capacity.max_batch + runner.capacity.prefill_tokens
    widths = shape.hidden, shape.heads * shape.head_dim, shape.intermediate
    x, heads, inner = (torch.randn(rows, w, dtype=dtype, device=network.device) for w in widths)

    def decode(prompts: list[list[int]], new_tokens: int) -> int:
        scheduler = runner.scheduler()
        for index, prompt in enumerate(prompts):
            scheduler.add(Sequence(Request(index, "", 0, prompt)))
        while chunks := scheduler.schedule():
            drawing = [chunk.sequence for chunk in chunks if chunk.draws]
            count = sum(chunk.size for chunk in chunks)
            for layer in network.layers:
                layer.mixer.qkv(x[:count])
                count = max(1, len(drawing)) if layer is network.layers[-1] else count
                layer.output(heads[:count])
                layer.mlp.up(x[:count])
                layer.mlp.down(inner[:count])
            network.head(x[:count])
            scheduler.advance(chunks)
            for sequence in drawing:
                sequence.tokens.append(0)
                if sequence.kept == new_tokens:
                    scheduler.remove(sequence)
        return len(prompts) * new_tokens

    return decode


def transformers(job: Job) -> Decode:
    import torch
    from transformers import AutoModelForCausalLM, BitsAndBytesConfig

    from ecusum_fast.engine.models.hardware import DTYPES
    from ecusum_fast.kernels.support.bnb import import_bitsandbytes

    dtype = DTYPES.get(job["precision"], torch.bfloat16 if job["device"] == "cpu" else torch.half)
    options = {"dtype": dtype, "device_map": job["device"]}
    if job["precision"] == "nf4":
        import_bitsandbytes()
        options["quantization_config"] = BitsAndBytesConfig(
            load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=dtype
        )
    model = AutoModelForCausalLM.from_pretrained(job["model"], **options)
    model.generation_config.eos_token_id = None

    def decode(prompts: list[list[int]], new_tokens: int) -> int:
        drawn = 0
        for batch in [[p] for p in prompts] if job["contender"] == "sequential" else [prompts]:
            width = max(map(len, batch))
            ids = torch.tensor([[-1] * (width - len(p)) + p for p in batch], device=model.device)
            out = model.generate(
                ids.clamp(min=0),
                attention_mask=(ids >= 0).long(),
                do_sample=True,
                temperature=job["temperature"],
                min_p=MIN_P,
                top_k=0,
                top_p=1.0,
                max_new_tokens=new_tokens,
                pad_token_id=0,
            )
            drawn += out[:, width:].numel()
        return drawn

    return decode


def vllm(job: Job) -> Decode:
    from vllm import LLM, SamplingParams

    options, min_p = dict(job["vllm"]), MIN_P
    if job["contender"] == "vllm_ngram":  # It refuses min-p with drafts.
        lookup = {"prompt_lookup_min": 2, "prompt_lookup_max": 8, "num_speculative_tokens": 4}
        options["speculative_config"], min_p = {"method": "ngram", **lookup}, 0.0
    if job["engine"]["max_batch"]:
        options["max_num_seqs"] = job["engine"]["max_batch"]
    llm = LLM(
        job["model"],
        dtype={"fp16": "float16", "bf16": "bfloat16", "fp32": "float32"}[job["precision"]],
        max_model_len=max(map(len, job["prompts"])) + job["new_tokens"],
        enforce_eager=job["contender"] == "vllm_eager",
        **options,
    )

    def decode(prompts: list[list[int]], new_tokens: int) -> int:
        llm.reset_prefix_cache()  # The engine starts each call with an empty cache too.
        recipe = {key: job[key] for key in ("temperature", "ignore_eos")}
        sampling = SamplingParams(min_p=min_p, max_tokens=new_tokens, **recipe)
        outputs = llm.generate([{"prompt_token_ids": p} for p in prompts], sampling, use_tqdm=False)
        return sum(len(output.outputs[0].token_ids) for output in outputs)

    return decode


CONTENDERS = {
    **dict.fromkeys(["monitor", "controller", "plain", "dequantized", "packed"], engine),
    **dict.fromkeys(["general", "other", "undrafted"], engine),
    **dict.fromkeys(["generate", "sequential"], transformers),
    **dict.fromkeys(["vllm", "vllm_eager", "vllm_ngram"], vllm),
    "products": products,
}
FULL_LENGTH = "generate", "sequential", "products"  # one batch, which obeys no EOS


def _peak_gigabytes() -> float:
    import torch

    if torch.cuda.is_initialized():
        return torch.cuda.max_memory_allocated() / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def serve() -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # Libraries print, and the replies must stay clean.
    job = json.loads(sys.stdin.readline())
    decode = CONTENDERS[job["contender"]](job)
    import torch  # Only now, so that the engine comes first, as it does in its own commands.

    decode([prompt[-8:] for prompt in job["prompts"]], 3)
    print("{}", file=replies)
    for _ in sys.stdin:
        start = time.perf_counter()
        tokens = decode(job["prompts"], job["new_tokens"])
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        reply = {"seconds": time.perf_counter() - start, "tokens": tokens}
        print(json.dumps(reply | {"peak_gb": round(_peak_gigabytes(), 2)}), file=replies)


if __name__ == "__main__":
    serve()
