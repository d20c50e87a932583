"""llama.cpp as a peer: a GGUF copy of a Qwen2 model, and a run of its batched benchmark."""

import json
import subprocess
from pathlib import Path
from typing import Any

import gguf
import torch

from bench.race import peer_environment

GGUF_TYPES = {torch.bfloat16: "BF16", torch.float16: "F16", torch.float32: "F32"}


def write_gguf(model: Any, path: Path) -> None:
    """Write its very weights, without a tokenizer, which the benchmark does not need."""
    config, writer = model.config, gguf.GGUFWriter(path, "qwen2")
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_vocab_size(config.vocab_size)
    writer.add_tokenizer_model("none")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.QWEN2, config.num_hidden_layers)
    for name, tensor in model.state_dict().items():
        tensor = tensor.float() if tensor.ndim == 1 else tensor
        writer.add_tensor(
            str(names.get_name(name, try_suffixes=(".weight", ".bias"))),
            tensor.view(torch.uint8).numpy(),
            raw_dtype=gguf.GGMLQuantizationType[GGUF_TYPES[tensor.dtype]],
        )
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def batched_bench(
    program: str | None, model: str | Path, sizes: tuple[int, int, int], arguments: list[str]
) -> dict[str, Any]:
    """Return its result for `sizes`: the sequences, their prompts' tokens, and the steps."""
    if not program:
        raise ValueError("the contender 'llama.cpp' needs suite.llama_bench")
    sequences, length, steps = sizes
    options = {"-m": model, "-t": torch.get_num_threads(), "--output-format": "jsonl"}
    options |= {"-npl": sequences, "-npp": length, "-ntg": steps}
    options["-c"] = sequences * (length + steps + 1)
    words = [program, *(word for pair in options.items() for word in pair), *arguments]
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, env=peer_environment(), check=False
    )
    if not (rows := [line for line in done.stdout.splitlines() if line.startswith("{")]):
        raise RuntimeError(f"llama.cpp gave no result:\n{done.stderr[-2000:]}")
    return json.loads(rows[0])
