"""Read traces that another engine wrote as JSON Lines."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.policies.exits.probe import Probe
from ecusum_fast.tasks.grading.extraction import gold_answer
from ecusum_fast.tasks.grading.grader import grade
from ecusum_fast.tasks.reading.messages import Messages, is_messages, read_messages
from ecusum_fast.tasks.reasoning.tags import THINK, Tags
from ecusum_fast.tasks.reasoning.text import split_text
from ecusum_fast.traces.foreign import Row, normal_keys, read_rows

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
    correct: bool | None
    truncated: bool
    question: str | None = None
    cannot_be_graded: bool = False  # Its format has no place for a grade.
    text: str | None = None
    answer: str | None = None  # its final one, for want of the text
    gold: str | None = None
    plain_entropy: list[float] | None = None
    plain_logprob: list[float] | None = None
    prompt_ids: Any = None  # unchecked, since few readers need them
    # The rest is read only where probes are asked for.
    probes: list[Probe] | None = None
    grades: dict[int, bool] = field(default_factory=dict)  # of the probes, by their position
    reply_tokens: int = 0


def named_encoder(name: str) -> Encode:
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


def read_flag(row: dict[str, Any], key: str) -> bool:
    if (value := _FLAGS.get(str(row[key]).strip().casefold())) is None:
        raise UsageError(f"'{key}' must be true or false, not {str(row[key])[:40]!r}")
    return value


def _is_count(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 2**31 and value == int(value)


def read_answer(row: dict[str, Any], key: str) -> str | None:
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
    answer, logprob = read_answer(row, "answer"), [] if row["logprob"] is None else row["logprob"]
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
            probe = _probe(values := normal_keys(record), len(trace.token_ids), cue_tokens)
            if probe.position in probes:
                raise UsageError(f"an earlier one has position {probe.position} too")
            probes[probe.position] = probe
            if values.get("correct") is not None:
                grades[probe.position] = read_flag(values, "correct")
        except UsageError as error:
            raise UsageError(f"probe {number}: {error}") from None
    if trace.text is None and "answer" not in row:
        raise UsageError(
            "an exit is judged by the trace's final answer: give its text, or 'answer'"
        )
    parts = split_text(trace.text or "")
    return replace(
        trace,
        probes=[probes[position] for position in sorted(probes)],
        grades=grades,
        reply_tokens=min(len(encode(parts[1])), len(trace.token_ids)) if parts and encode else 0,
    )


def whole_text(row: Row, tags: Tags) -> str | None:
    """Return all that the model wrote. Servers give the reasoning apart from the reply."""
    text, reasoning = (row[k] if isinstance(row[k], str) else None for k in ("text", "reasoning"))
    if not reasoning or reasoning in (text or ""):
        return text
    return tags.opening + reasoning + (tags.closing + text if text else "")


def _parse(row: Row, where: str, encoder: Callable[[], Encode], tags: Tags = THINK) -> Imported:
    tokens, text = row.get("tokenids"), whole_text(row, tags)
    missing = [] if "truncated" in row else ["truncated (or finish_reason)"]
    if tokens is None and text is None:
        missing.insert(0, "token_ids (or text)")
    if missing:
        found = ", ".join(key for key, value in row.items() if value is not None)
        raise UsageError(f"no {' and no '.join(missing)}. Keys found: {found}.")
    if tokens is None:
        tokens = encoder()(text or "")
    if not isinstance(tokens, list) or not all(map(_is_count, tokens)):
        raise UsageError("token_ids must be a list of whole numbers from 0 on")
    limit = row.get("tokenlimit", -1)  # Text that is encoded anew may take a few tokens fewer.
    truncated = read_flag(row, "truncated") or (_is_count(limit) and len(tokens) >= 0.98 * limit)
    answer, gold = read_answer(row, "answer"), read_answer(row, "gold")
    gold = gold and gold_answer(gold)
    correct = read_flag(row, "correct") if row.get("correct") is not None else None
    if correct is None and gold is not None and (text is not None or "answer" in row):
        correct = grade(text or f"\\boxed{{{answer or ''}}}", gold, truncated=truncated)
    question = row.get("prompt")
    return Imported(
        where,
        where if row["itemid"] is None else str(row["itemid"]).strip(),
        list(map(int, tokens)),
        row.get("entropy"),
        row.get("logprob"),
        correct,
        truncated,
        question=question if isinstance(question, str) else None,
        cannot_be_graded=bool(row.get("ungraded")),
        text=text,
        answer=answer,
        gold=gold,
        plain_entropy=row.get("plainentropy"),
        plain_logprob=row.get("plainlogprob"),
        prompt_ids=row.get("promptids"),
    )


def checked_prompt_ids(ids: Any) -> list[int]:
    if not isinstance(ids, list) or not all(map(_is_count, ids)):
        raise UsageError("prompt_ids must be a list of whole numbers from 0 on")
    return list(map(int, ids))


def _prompt(row: Row, encode_raw: Encode) -> list[int] | str | Messages:
    if (ids := row["promptids"]) is not None:
        return checked_prompt_ids(ids)
    if isinstance(row.get("rawprompt"), str):
        return encode_raw(row["rawprompt"])
    if is_messages(prompt := row.get("prompt")):
        return read_messages(prompt)
    if not isinstance(prompt, str):
        raise UsageError("scoring needs prompt_ids, or a prompt that is text or messages")
    return prompt


def import_with_prompts(
    path: Path, encode: Encode, encode_raw: Encode, tags: Tags
) -> Iterator[tuple[Imported, Any]]:
    """Yield each row, which may be ungraded, with its prompt's token ids, text or messages.

    `encode_raw` is for a whole prompt that has been through its template.
    """
    for where, row in read_rows(path):
        try:
            yield _parse(row, where, lambda: encode, tags), _prompt(row, encode_raw)
        except UsageError as error:
            raise UsageError(f"{where}: {error}") from None


def import_traces(path: Path, tokenizer: str | None, cue: str | None = None) -> Iterator[Imported]:
    """Rows that share an `item_id` are samples of one problem. With a `cue`, probes are read."""

    @cache
    def encoder() -> Encode:
        if tokenizer is None:
            raise UsageError("it has text and no token_ids, so set tokenizer=NAME")
        return named_encoder(tokenizer)

    for where, row in read_rows(path):
        try:
            trace = _parse(row, where, encoder)
            if cue is not None:
                trace = _with_probes(trace, row, cue, encoder() if tokenizer else None)
            yield trace
        except UsageError as error:
            raise UsageError(f"{where}: {error}") from None
