"""One table of what is particular to each of transformers' model types.

A type that is not listed runs through transformers' own modules, if it has only attention layers.
"""

from typing import Literal, NamedTuple


class Family(NamedTuple):
    native: Literal["llama", "gpt2", "qwen_hybrid"] | None = None  # how our own pass reads it
    recurrent: bool = False  # Its recurrent layers have stand-ins in the general pass.
    wraps_text_model: bool = False  # It is multimodal, and transformers builds its text model.
    # It is multimodal, and its text model must be loaded in its place: as this type, or as "own".
    # On text alone, the three axes of a Qwen VL model's rotary positions coincide.
    text_type: str | None = None
    overflows_fp16: bool = False
    needs_fp32_logits: bool = False  # GPT-2's lie near -100, where BF16 moves in steps of 0.5.


_FAMILIES = {
    ("llama", "mistral", "qwen2", "qwen3"): Family("llama"),
    ("gpt2",): Family("gpt2", needs_fp32_logits=True),
    ("qwen3_5", "qwen3_5_moe"): Family("qwen_hybrid", wraps_text_model=True),
    ("qwen3_5_text", "qwen3_5_moe_text", "qwen3_next"): Family("qwen_hybrid", recurrent=True),
    ("lfm2", "lfm2_moe", "lfm3"): Family(recurrent=True),
    ("nemotron_h", "granitemoehybrid", "falcon_h1", "bamba"): Family(recurrent=True),
    ("mistral3", "llava"): Family(text_type="own"),
    ("qwen3_vl",): Family(text_type="qwen3"),
    ("qwen2_5_vl",): Family(text_type="qwen2"),
    ("gpt_oss",): Family(overflows_fp16=True),
}
FAMILIES = {name: family for names, family in _FAMILIES.items() for name in names}


def family_of(model_type: str) -> Family:
    return FAMILIES.get(model_type) or Family(overflows_fp16="gemma" in model_type)
