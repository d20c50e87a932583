"""Log-probabilities in OpenAI's two shapes."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from ecusum_fast.tasks.reasoning.markup import BROKEN
from ecusum_fast.tasks.vocabulary import Vocabulary
from ecusum_fast.traces.likeliest import Likeliest

_LOWEST = -9999.0  # OpenAI's stand-in for -inf, which JSON lacks
_PRINTABLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
# Byte-level tokenizers spell the other bytes, in order, from U+0100 on.
_BYTES = {chr(byte): byte for byte in _PRINTABLE}
_BYTES |= {chr(256 + i): b for i, b in enumerate(sorted(set(range(256)) - set(_PRINTABLE)))}


class Listed(NamedTuple):
    """Some tokens. `likeliest` lacks the first one's row if they are a prompt."""

    ids: list[int]
    likeliest: Likeliest


class Lister:
    """For one request, which wants the `count` likeliest tokens at each position."""

    def __init__(self, vocabulary: Vocabulary, count: int, names_by_id: bool) -> None:
        self._vocabulary, self._count = vocabulary, count
        self._bytes = cache(self._bytes_of)
        self._name: Callable[[int], str] = (
            "token_id:{}".format if names_by_id else cache(self._name_of)
        )

    def for_chat(self, listed: Listed) -> dict[str, Any]:
        def entry(token: int, logprob: float) -> dict[str, Any]:
            return {"token": self._name(token), "logprob": logprob, "bytes": [*self._bytes(token)]}

        content = [
            entry(*own) | {"top_logprobs": [entry(*pair) for pair in top]}
            for own, top in self._rows(listed)
        ]
        return {"content": content}

    def for_text(self, listed: Listed, offsets: list[int]) -> dict[str, list]:
        """Each list of the likeliest has the token itself too."""
        rows = self._rows(listed)
        unscored: list[Any] = [None] * (len(listed.ids) - len(rows))
        tops: list[dict[str, float]] = [{} for _ in rows]
        for named, (own, top) in zip(tops, rows, strict=True):
            for token, logprob in *top, own:
                named.setdefault(self._name(token), logprob)
        return {
            "tokens": list(map(self._name, listed.ids)),
            "token_logprobs": unscored + [logprob for (_, logprob), _ in rows],
            "top_logprobs": unscored + tops,
            "text_offset": offsets,
        }

    def _rows(self, listed: Listed) -> list[tuple[tuple[int, float], list[tuple[int, float]]]]:
        """Pair each token with its log-probability, and likewise the likeliest in its place."""
        plain, top_ids, top_logprobs = listed.likeliest
        own = zip(
            listed.ids[len(listed.ids) - len(plain) :], plain.clip(_LOWEST).tolist(), strict=True
        )
        ids, values = top_ids[:, : self._count], top_logprobs[:, : self._count].clip(_LOWEST)
        tops = (zip(*row, strict=True) for row in zip(ids.tolist(), values.tolist(), strict=True))
        return [
            (pair, [each for each in top if each[0] >= 0])
            for pair, top in zip(own, tops, strict=True)
        ]

    def _bytes_of(self, token: int) -> bytes:
        text = self._vocabulary.spelling(token)
        if BROKEN in text:
            spelling = self._vocabulary.tokenizer.convert_ids_to_tokens(token)
            if byte := re.fullmatch(r"<0x([0-9A-F]{2})>", spelling):
                return bytes.fromhex(byte[1])
            if all(character in _BYTES for character in spelling):
                return bytes(map(_BYTES.__getitem__, spelling))
        return text.encode()

    def _name_of(self, token: int) -> str:
        try:
            return self._bytes(token).decode()
        except UnicodeDecodeError:
            return "bytes:" + "".join(f"\\x{byte:02x}" for byte in self._bytes(token))
