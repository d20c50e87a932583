"""python -m bench.shapes FOLDER TOKENIZER: random weights in the shape of Qwen3.5-0.8B.

The tokenizer is any of the BPE kind. It is padded to the model's, so that sampling costs as much.
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from ecusum_fast.engine.models.hub import load_tokenizer
from ecusum_fast.settings import ModelSettings

SIZES: dict[str, Any] = {
    "hidden_size": 1024,
    "intermediate_size": 3584,
    "num_hidden_layers": 24,
    "num_attention_heads": 8,
    "num_key_value_heads": 2,
    "head_dim": 256,
    "linear_num_key_heads": 16,
    "linear_num_value_heads": 16,
    "vocab_size": 248_320,
    "tie_word_embeddings": True,
}


def write(folder: Path, tokenizer: str) -> None:
    torch.manual_seed(0)
    config = AutoConfig.for_model("qwen3_5_text", **SIZES)
    AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).save_pretrained(folder)
    load_tokenizer(ModelSettings(path=tokenizer)).save_pretrained(folder)
    stored = json.loads((folder / "tokenizer.json").read_bytes())
    vocabulary = stored["model"]["vocab"]
    vocabulary |= {token["content"]: token["id"] for token in stored["added_tokens"]}
    vocabulary |= {f"<unused{n}>": n for n in range(len(vocabulary), config.vocab_size)}
    (folder / "tokenizer.json").write_text(json.dumps(stored))


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2])
