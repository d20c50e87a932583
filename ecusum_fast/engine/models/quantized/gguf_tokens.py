"""Give a GGUF file's special tokens the ids that the file does.

transformers respells those with characters outside the byte alphabet, such as the wide bars of
DeepSeek's. A chat template's markers then fall to pieces, or get new ids past the embedding's end.
"""

import json
from collections.abc import Sequence
from typing import Any

_CONTROL, _USER_DEFINED = 3, 4  # among llama.cpp's types of tokens
_PLAIN = {"single_word": False, "lstrip": False, "rstrip": False, "normalized": False}


def _renumber(part: Any, ids: dict[str, int]) -> None:
    """A post-processor lists the ids of the tokens that it adds."""
    if isinstance(part, dict) and {"ids", "tokens"} <= part.keys():
        part["ids"] = [
            ids.get(text, old) for text, old in zip(part["tokens"], part["ids"], strict=True)
        ]
    for inner in (
        part.values() if isinstance(part, dict) else part if isinstance(part, list) else ()
    ):
        _renumber(inner, ids)


def with_special_tokens(tokenizer: Any, token: Any, types: Sequence[int]) -> Any:
    """`token(id)` is the file's text of that id. A tokenizer that agrees is returned as it is."""
    from tokenizers import Tokenizer
    from transformers import PreTrainedTokenizerFast

    ids = {token(n): n for n, kind in enumerate(types) if kind in (_CONTROL, _USER_DEFINED)}
    backend = tokenizer.backend_tokenizer
    wrong = {text: n for text, n in ids.items() if text.strip() and backend.token_to_id(text) != n}
    if not wrong or type(backend.model).__name__ != "BPE":
        return tokenizer
    stored = json.loads(backend.to_str())
    vocabulary, merges = stored["model"]["vocab"], stored["model"]["merges"]
    # A token that merges produce is ordinary text, whatever its label.
    ordinary = {vocabulary.get("".join(merge)) for merge in merges}
    if not (wrong := {text: n for text, n in wrong.items() if n not in ordinary}):
        return tokenizer
    taken = set(wrong.values())
    stored["model"]["vocab"] = {text: n for text, n in vocabulary.items() if n not in taken} | wrong
    added = [t for t in stored["added_tokens"] if t["id"] < len(types) and t["id"] not in taken]
    for text, n in wrong.items():
        added.append({"id": n, "content": text, "special": types[n] == _CONTROL, **_PLAIN})
    stored["added_tokens"] = sorted(added, key=lambda each: each["id"])
    _renumber(stored["post_processor"], wrong)
    mended = Tokenizer.from_str(json.dumps(stored))
    roles = tokenizer.special_tokens_map.items()
    named = {role: text for role, text in roles if mended.token_to_id(text) is not None}
    return PreTrainedTokenizerFast(
        tokenizer_object=mended, chat_template=tokenizer.chat_template, **named
    )
