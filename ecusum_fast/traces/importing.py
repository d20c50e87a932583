"""Read traces that another engine wrote as JSON Lines."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ecusum_fast.data.columns import normal
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.reading.json_records import read_json_records
from ecusum_fast.reading.text import read_text

_FLAGS = {"true": True, "yes": True, "1": True, "1.0": True}
_FLAGS |= {"false": False, "no": False, "0": False, "0.0": False}


@dataclass(frozen=True)
class Imported:
    where: str
    item_id: str
    token_ids: list[int]
    entropy: list[float] | None
    logprob: list[float] | None
    correct: bool
    truncated: bool


def _encoder(name: str) -> Callable[[str], list[int]]:
    """Through `tokenizers` alone, so that no model code is imported."""
    from tokenizers import Tokenizer

    path = Path(name).expanduser()
    try:
        if path.exists() or name.count("/") > 1 or name.startswith((".", "/", "~")):
            tokenizer = Tokenizer.from_file(str(path / "tokenizer.json" if path.is_dir() else path))
        else:
            tokenizer = Tokenizer.from_pretrained(name)
    except Exception as error:  # `tokenizers` raises a bare Exception.
        raise UsageError(
            f"cannot load tokenizer={name}: {first_line(error)}. "
            "Give a hub name, or a folder with a tokenizer.json."
        ) from error
    tokenizer.no_truncation()
    tokenizer.no_padding()
    return lambda text: tokenizer.encode(text, add_special_tokens=False).ids


def _flag(row: dict[str, Any], key: str) -> bool:
    if (value := _FLAGS.get(str(row[key]).strip().casefold())) is None:
        raise UsageError(f"'{key}' must be true or false, not {str(row[key])[:40]!r}")
    return value


def _parse(record: Any, where: str, encoder: Callable[[], Callable[[str], list[int]]]) -> Imported:
    if not isinstance(record, dict):
        raise UsageError("expected an object")
    row = {normal(key): value for key, value in record.items()}
    if len(row) < len(record):
        raise UsageError(f"two keys are spellings of one name: {', '.join(record)}")
    tokens = row.get("tokenids")
    missing = [key for key in ("correct", "truncated") if key not in row]
    if tokens is None and not isinstance(row.get("text"), str):
        missing.insert(0, "token_ids (or text)")
    if missing:
        raise UsageError(f"no {' and no '.join(missing)}. Keys found: {', '.join(record)}.")
    if tokens is None:
        tokens = encoder()(row["text"].encode(errors="replace").decode())
    if not isinstance(tokens, list) or not all(
        type(token) in (int, float) and 0 <= token < 2**31 and token == int(token)
        for token in tokens
    ):
        raise UsageError("token_ids must be a list of whole numbers from 0 on")
    item_id = row.get("itemid", row.get("id"))
    return Imported(
        where,
        where if item_id is None else str(item_id).strip(),
        list(map(int, tokens)),
        row.get("entropy"),
        row.get("logprob"),
        _flag(row, "correct"),
        _flag(row, "truncated"),
    )


def import_traces(path: Path, tokenizer: str | None) -> Iterator[Imported]:
    """Rows that share an `item_id` are samples of one problem."""

    @cache
    def encoder() -> Callable[[str], list[int]]:
        if tokenizer is None:
            raise UsageError("it has text and no token_ids, so set tokenizer=NAME")
        return _encoder(tokenizer)

    for place, record in read_json_records(read_text(path), path):
        try:
            yield _parse(record, f"{path}, {place}", encoder)
        except UsageError as error:
            raise UsageError(f"{path}, {place}: {error}") from None
