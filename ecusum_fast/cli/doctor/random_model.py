"""Random weights in the shape of the paper's model, or of a tiny one, made without a download."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoModelForCausalLM, PreTrainedTokenizerFast, Qwen2Config

from ecusum_fast.engine.models.network import Shape
from ecusum_fast.kernels.support.bnb import import_bitsandbytes

TARGET = Shape(
    1536, 8960, heads=12, kv_heads=2, head_dim=128, logits=151_936, max_positions=131_072
)
TARGET_VOCAB = 151_665


@dataclass(frozen=True)
class Size:
    """A model's shape, and how much work the full diagnosis gives it."""

    shape: Shape
    vocab: int
    layers: int
    prompts: Sequence[int]  # the lengths of the main job's prompts, each of which is sampled twice
    new_tokens: int  # of each sequence of the main job
    batches: Sequence[int]  # the numbers of sequences at which steps and kernels are timed
    context: int  # of each of those
    rounds: int  # of each timing


SIZES = {
    "target": Size(
        TARGET, TARGET_VOCAB, 28, (2500, 700, *range(3, 200, 15)), 160, (1, 64, 256), 2048, 21
    ),
    "small": Size(Shape(128, 192, 6, 1, 32, 1024, 512), 1000, 2, (35, 3), 20, (1, 3), 32, 1),
}


def byte_tokenizer(size: int = 256, **special_tokens: str) -> Any:
    """Return a tokenizer with a token for each byte, and then unused ones up to that size."""
    names = sorted(pre_tokenizers.ByteLevel.alphabet())
    names += [f"<unused{index}>" for index in range(len(names), size)]
    backend = Tokenizer(models.BPE({name: index for index, name in enumerate(names)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=backend, **special_tokens)


def random_model(size: Size, device: torch.device, favoured: list[int]) -> Any:
    """Return an FP16 Qwen2 that mostly writes `favoured` tokens, so it repeats and drafts hold.

    One channel of the hidden state is a constant that no layer writes to. The head reads it as a
    bias, which leaves the choice among those tokens to all of the layers.
    """
    shape = size.shape
    config = Qwen2Config(
        vocab_size=shape.logits,
        hidden_size=shape.hidden,
        intermediate_size=shape.intermediate,
        num_hidden_layers=size.layers,
        num_attention_heads=shape.heads,
        num_key_value_heads=shape.kv_heads,
        head_dim=shape.head_dim,
        max_position_embeddings=shape.max_positions,
        initializer_range=0.8 * shape.hidden**-0.5,
    )
    torch.manual_seed(0)
    with torch.device(device):
        model = AutoModelForCausalLM.from_config(config, dtype=torch.float16)
    body, head = model.eval().requires_grad_(False).model, model.lm_head.weight
    body.embed_tokens.weight[:, 0] = 0.5
    for layer in body.layers:
        layer.self_attn.q_proj.weight.mul_(3)  # Flat attention would hide a wrong page.
        layer.self_attn.o_proj.weight[0].zero_()
        layer.mlp.down_proj.weight[0].zero_()
    sample = torch.tensor([[*range(32), *favoured * 8]], device=device)
    constant = float(body(sample).last_hidden_state[..., 0].float().median())
    for token in favoured:
        head[token].mul_(2)
        head[token, 0] = 16 / constant
    return model


def round_to_nf4(model: Any) -> None:
    """Give each projection the weights that NF4 stands for, by bitsandbytes' own round trip."""
    functional = import_bitsandbytes().functional
    for weight in (p for p in model.model.layers.parameters() if p.ndim == 2):
        codes = functional.quantize_4bit(weight.data, blocksize=64, quant_type="nf4")
        weight.data.copy_(functional.dequantize_4bit(*codes))
