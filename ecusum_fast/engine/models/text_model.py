"""The text model of a multimodal checkpoint, and the stored tensors that no text model needs."""

import copy
import re
from collections.abc import Iterable
from typing import Any

from ecusum_fast.engine.models.families import family_of
from ecusum_fast.errors import UsageError

TEXT_KEYS = {
    r"^(?:model\.)?language_model\.lm_head\.": "lm_head.",
    r"^(?:model\.)?language_model\.(?:model\.)?": "model.",
}
"""From the names in such a checkpoint to those of its text model."""

OTHER_SENSES = re.compile(r"vision|visual|audio|multi_modal|image")
_PASSED_OVER = re.compile(
    rf"{OTHER_SENSES.pattern}"
    r"|(?:^|\.)(?:mtp\w*|nextn|medusa\w*|eagle\w*)\."  # draft heads
    r"|inv_freq|(?:cos|sin)_cached|^rope_freqs\."  # rotary buffers
    r"|att(?:entio)?n\.(?:masked_)?bias$"  # the causal masks of old checkpoints
)


def text_config(config: Any) -> Any | None:
    """Return the config of the text model, if that has to be loaded in place of the whole."""
    from transformers import CONFIG_MAPPING

    if not (text_type := family_of(config.model_type).text_type):
        return None
    text = copy.deepcopy(config.get_text_config())
    if text_type != "own":
        values = {key: value for key, value in text.to_dict().items() if key != "model_type"}
        rope = values["rope_parameters"].items()
        values["rope_parameters"] = {key: value for key, value in rope if "mrope" not in key}
        text = CONFIG_MAPPING[text_type](**values)
    text.tie_word_embeddings = config.tie_word_embeddings
    text.dtype = text.dtype or config.dtype
    if quantization := getattr(config, "quantization_config", None):
        text.quantization_config = quantization
    return text


def refuse_strays(names: Iterable[str], config: Any, source: str) -> None:
    """Refuse stored tensors that the model has not read, but for the few that it does not need."""
    text = config.get_text_config()
    layers = getattr(text, "num_hidden_layers", 0)
    drafting = range(layers, layers + (getattr(text, "num_nextn_predict_layers", 0) or 0))
    draft_layers = tuple(f"{word}.{number}." for word in ("layers", "blk") for number in drafting)
    strays = sorted(
        name
        for name in names
        if not (_PASSED_OVER.search(name) or any(layer in name for layer in draft_layers))
    )
    if strays:
        more = f" and {len(strays) - 1} more tensors" * (len(strays) > 1)
        raise UsageError(
            f"{source} has {strays[0]}{more}, which its model has no use for. It would run as "
            "another model than the one that was stored. Check that its config is its own."
        )
