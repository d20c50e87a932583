"""Load two models that can read the same tokens, each with a pool for one trace."""

from typing import Any

from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.models import hardware
from ecusum_fast.engine.models.loading import weights_need
from ecusum_fast.engine.models.source import Source
from ecusum_fast.errors import UsageError
from ecusum_fast.settings import DecoderSettings

_ELSEWHERE = (
    "Both models are held at once. Put the original on another device, with original.device=cpu "
    "or original.device=cuda:1, or use a machine with more memory."
)


def _tokens(tokenizer: Any) -> dict[int, str]:
    """A GGUF file names the rows that pad the embedding, where its source has no token."""
    return {i: text for text, i in tokenizer.get_vocab().items() if text != f"[PAD{i}]"}


def common_tokenizer(original: DecoderSettings, given: DecoderSettings) -> Any:
    """Every id must stand for the same token in both."""
    try:
        tokenizer = Source(original.model).tokenizer()
    except UsageError as error:
        raise UsageError(
            f"cannot load the model that made the traces: {error}\n"
            "If it has moved, set original.path."
        ) from None
    other = tokenizer if given.model == original.model else Source(given.model).tokenizer()
    ours, theirs = _tokens(tokenizer), _tokens(other)
    if ours != theirs:
        first = min(i for i in ours.keys() | theirs.keys() if ours.get(i) != theirs.get(i))
        raise UsageError(
            f"the two models have different tokenizers, so they cannot read the same tokens: id "
            f"{first} is {ours.get(first)!r} to {original.model.path} ({len(ours):,} tokens), and "
            f"{theirs.get(first)!r} to {given.model.path} ({len(theirs):,} tokens)"
        )
    return tokenizer


def _check_room(original: DecoderSettings, given: DecoderSettings) -> None:
    (device, first), (other, second) = weights_need(original), weights_need(given)
    if device == other and first + second > (free := hardware.free_memory(device)):
        raise UsageError(
            f"too little memory: the two models' weights need {first / 1e9:.1f} and "
            f"{second / 1e9:.1f} GB, and {device} has {free / 1e9:.1f} GB free. {_ELSEWHERE}"
        )


def load_pair(
    original: DecoderSettings, given: DecoderSettings, longest: int
) -> tuple[Decoder, Decoder]:
    """Two that differ only in their caches share their weights."""
    alone = {"max_batch": 1, "kv_tokens": longest, "draft_tokens": 0, "cuda_graphs": False}
    original, given = (s.changed(engine=s.engine.changed(**alone)) for s in (original, given))
    shared = given.changed(engine=original.engine) == original
    if not shared:
        _check_room(original, given)
    try:
        first = Decoder.from_settings(original)
        return first, first.twin(given.engine) if shared else Decoder.from_settings(given)
    except UsageError as error:
        cause = str(error).partition(". ")[0]
        if not cause.startswith("too little memory"):
            raise
        raise UsageError(f"{cause}. {_ELSEWHERE}") from None
