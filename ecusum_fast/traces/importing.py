"""Read traces that another engine wrote as JSON Lines."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from ecusum_fast.data.columns import normal
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.exits import Probe
from ecusum_fast.grading.grader import grade
from ecusum_fast.reading.json_records import read_json_records
from ecusum_fast.reading.messages import Messages, is_messages, read_messages
from ecusum_fast.reading.text import read_text
from ecusum_fast.reasoning.text import split_text

_FLAGS = {"true": True, "yes": True, "1": True, "1.0": True}
_FLAGS |= {"false": False, "no": False, "0": False, "0.0": False}
_CUE_TOKENS = 7  # of the default cue, for want of a tokenizer
Encode = Callable[[str], list[int]]


@dataclass(frozen=True)
class Imported:
    where: str
    item_id: str
    token_ids: list[int]
    entropy: list[float] | None
    logprob: list[float] | None
    correct: bool | None  # Only a row with probes may have none.
    truncated: bool
    # The rest is read only where probes are asked for.
    probes: list[Probe] | None = None
    grades: dict[int, bool] = field(default_factory=dict)  # of the probes, by their position
    text: str | None = None
    answer: str | None = None  # its final one, in place of the text
    gold: str | None = None
    reply_tokens: int = 0


def _encoder(name: str) -> Encode:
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

    def encode(text: str) -> list[int]:
        whole = text.encode(errors="replace").decode()
        return tokenizer.encode(whole, add_special_tokens=False).ids

    return encode


def _flag(row: dict[str, Any], key: str) -> bool:
    if (value := _FLAGS.get(str(row[key]).strip().casefold())) is None:
        raise UsageError(f"'{key}' must be true or false, not {str(row[key])[:40]!r}")
    return value


def _normal_keys(record: Any) -> dict[str, Any]:
    if not isinstance(record, dict):
        raise UsageError("expected an object")
    row = {normal(key): value for key, value in record.items()}
    if len(row) < len(record):
        raise UsageError(f"two keys are spellings of one name: {', '.join(record)}")
    return row


def _is_count(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 2**31 and value == int(value)


def _answer(row: dict[str, Any], key: str) -> str | None:
    if isinstance(value := row.get(key), list | dict | bool):
        raise UsageError(f"'{key}' must be text, a number or null")
    return None if value is None else str(value).strip() or None


def _probe(row: dict[str, Any], length: int, cue_tokens: int) -> Probe:
    if missing := [key for key in ("position", "answer", "logprob") if key not in row]:
        raise UsageError(f"no {' and no '.join(missing)}")
    if not _is_count(position := row["position"]) or position > length:
        raise UsageError(
            f"position must count some of the trace's {length} tokens, not {str(position)[:40]}. "
            "Is the tokenizer the model's own?"
        )
    answer, logprob = _answer(row, "answer"), [] if row["logprob"] is None else row["logprob"]
    numbers = isinstance(logprob, list) and all(type(value) in (int, float) for value in logprob)
    if not numbers or not all(-math.inf < value < 1e-4 for value in logprob):
        raise UsageError("logprob must be a list of log-probabilities, each finite and at most 0")
    if answer is not None and not logprob:
        raise UsageError("it has an answer, and no logprob for its tokens")
    logprob, cost = [min(0.0, float(value)) for value in logprob], cue_tokens + len(logprob)
    return Probe(position=int(position), answer=answer, logprob=logprob, cost=cost)


def _with_probes(trace: Imported, row: dict[str, Any], cue: str, encode: Encode | None) -> Imported:
    if not isinstance(listed := row.get("probes"), list):
        raise UsageError("an exit needs 'probes' in every row: a list, which may be empty")
    probes, grades, cue_tokens = {}, {}, len(encode(cue)) if encode else _CUE_TOKENS
    for number, record in enumerate(listed, 1):
        try:
            probe = _probe(values := _normal_keys(record), len(trace.token_ids), cue_tokens)
            if probe.position in probes:
                raise UsageError(f"an earlier one has position {probe.position} too")
            probes[probe.position] = probe
            if values.get("correct") is not None:
                grades[probe.position] = _flag(values, "correct")
        except UsageError as error:
            raise UsageError(f"probe {number}: {error}") from None
    text = row["text"] if isinstance(row.get("text"), str) else None
    if text is None and "answer" not in row:
        raise UsageError(
            "an exit is judged by the trace's final answer: give its text, or 'answer'"
        )
    gold, correct, parts = _answer(row, "gold"), trace.correct, split_text(text or "")
    if correct is None and gold is not None:
        answer = text or f"\\boxed{{{_answer(row, 'answer') or ''}}}"
        correct = grade(answer, gold, truncated=trace.truncated)
    return replace(
        trace,
        correct=correct,
        probes=[probes[position] for position in sorted(probes)],
        grades=grades,
        text=text,
        answer=_answer(row, "answer") if text is None else None,
        gold=gold,
        reply_tokens=min(len(encode(parts[1])), len(trace.token_ids)) if parts and encode else 0,
    )


def _parse(record: Any, where: str, encoder: Callable[[], Encode], labelled: bool) -> Imported:
    row = _normal_keys(record)
    tokens = row.get("tokenids")
    missing = [key for key in ("correct", "truncated")[not labelled :] if key not in row]
    if tokens is None and not isinstance(row.get("text"), str):
        missing.insert(0, "token_ids (or text)")
    if missing:
        raise UsageError(f"no {' and no '.join(missing)}. Keys found: {', '.join(record)}.")
    if tokens is None:
        tokens = encoder()(row["text"])
    if not isinstance(tokens, list) or not all(map(_is_count, tokens)):
        raise UsageError("token_ids must be a list of whole numbers from 0 on")
    item_id = row.get("itemid", row.get("id"))
    return Imported(
        where,
        where if item_id is None else str(item_id).strip(),
        list(map(int, tokens)),
        row.get("entropy"),
        row.get("logprob"),
        _flag(row, "correct") if labelled or row.get("correct") is not None else None,
        _flag(row, "truncated"),
    )


def _prompt(row: dict[str, Any]) -> list[int] | str | Messages:
    if (ids := row.get("promptids", row.get("prompttokenids"))) is not None:
        if not isinstance(ids, list) or not all(map(_is_count, ids)):
            raise UsageError("prompt_ids must be a list of whole numbers from 0 on")
        return list(map(int, ids))
    if is_messages(prompt := row.get("prompt")):
        return read_messages(prompt)
    if not isinstance(prompt, str):
        raise UsageError("scoring needs prompt_ids, or a prompt that is text or messages")
    return prompt


def import_with_prompts(path: Path, encode: Encode) -> Iterator[tuple[Imported, Any]]:
    """Each row, which may be ungraded, with its prompt's token ids, text or messages."""
    for place, record in read_json_records(read_text(path), path):
        try:
            trace = _parse(record, f"{path}, {place}", lambda: encode, labelled=False)
            row = _normal_keys(record)
            labels: dict[str, Any] = {key: _answer(row, key) for key in ("answer", "gold")}
            yield replace(trace, **labels), _prompt(row)
        except UsageError as error:
            raise UsageError(f"{path}, {place}: {error}") from None


def import_traces(path: Path, tokenizer: str | None, cue: str | None = None) -> Iterator[Imported]:
    """Rows that share an `item_id` are samples of one problem. With a `cue`, probes are read."""

    @cache
    def encoder() -> Encode:
        if tokenizer is None:
            raise UsageError("it has text and no token_ids, so set tokenizer=NAME")
        return _encoder(tokenizer)

    for place, record in read_json_records(read_text(path), path):
        try:
            trace = _parse(record, f"{path}, {place}", encoder, labelled=cue is None)
            if cue is not None:
                encode = encoder() if tokenizer else None
                trace = _with_probes(trace, _normal_keys(record), cue, encode)
            yield trace
        except UsageError as error:
            raise UsageError(f"{path}, {place}: {error}") from None
