"""How many positions a model has, and rotary scalings that would depend on the batch."""

import logging
from typing import Any

from ecusum_fast.errors import UsageError

logger = logging.getLogger(__name__)

_UNSTATED = 2048


def _ropes(config: Any) -> list[dict[str, Any]]:
    """One set of parameters, or one for each type of layer."""
    rope = getattr(config, "rope_parameters", None) or {}
    return [rope] if "rope_type" in rope else [r for r in rope.values() if isinstance(r, dict)]


def max_positions(config: Any, long_rope: bool = False) -> int:
    """YaRN multiplies the original count. LongRoPE's short factors hold only up to it."""
    limit = stated = getattr(config, "max_position_embeddings", None) or _UNSTATED
    for rope in _ropes(config):
        original = rope.get("original_max_position_embeddings") or stated
        if rope.get("rope_type") == "yarn":
            limit = max(limit, int((rope.get("factor") or 1) * original))
        elif rope.get("rope_type") == "longrope" and not long_rope:
            return min(stated, original)
    return limit


def check_long_rope(config: Any, long_rope: bool) -> None:
    has_it = any(rope.get("rope_type") == "longrope" for rope in _ropes(config))
    if long_rope and not (has_it and config.model_type == "phi3"):
        raise UsageError("model.long_rope is for models of type phi3 that have LongRoPE factors")
    if has_it and not long_rope:
        logger.warning(
            "LongRoPE's short factors hold %d positions. For more, set model.long_rope=true",
            max_positions(config),
        )


def fix_frequencies(model: Any, long_rope: bool) -> None:
    """Dynamic scalings go by a batch's longest position. Within `max_positions` they need not."""
    from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

    for module in model.modules():
        if getattr(module, "rope_type", None) in ("dynamic", "longrope"):
            module.inv_freq = getattr(module, "original_inv_freq", module.inv_freq)
            if long_rope:
                length = module.config.max_position_embeddings
                rates, _ = ROPE_INIT_FUNCTIONS["longrope"](module.config, seq_len=length)
                module.inv_freq = rates.to(module.inv_freq.device)
            module.rope_type = "default"
