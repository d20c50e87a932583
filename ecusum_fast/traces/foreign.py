"""Bring the rows that other programs write to the keys that `importing` reads."""

import logging
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError
from ecusum_fast.tasks.problems.columns import normal
from ecusum_fast.tasks.problems.tables import structured
from ecusum_fast.tasks.reading.json_records import read_json_records
from ecusum_fast.tasks.reading.text import read_text

logger = logging.getLogger(__name__)

Row = dict[str, Any]
"""One trace, by the keys as `normal` spells them."""
Placed = tuple[str, Row]

# Of the keys in a tuple, the first that a row has is taken for the tuple's first.
ITEM_KEYS = "itemid", "questionid", "problemid", "taskid", "docid", "customid", "id"
_SYNONYMS = (
    ITEM_KEYS,
    ("text", "content", "response", "completion", "output", "generatedtext"),
    ("reasoning", "reasoningcontent"),
    ("promptids", "prompttokenids"),
)
_RAN_OUT = {"length", "maxtokens", "maxoutputtokens", "limit"}
_ENDED = {"stop", "eos", "endturn", "stopsequence", "word", "toolcalls"}
_GRADES = "exact_match", "math_verify", "acc"


def normal_keys(record: Any) -> Row:
    if not isinstance(record, dict):
        raise UsageError("expected an object")
    row = {normal(key): value for key, value in record.items()}
    if len(row) < len(record):
        raise UsageError(f"two keys are spellings of one name: {', '.join(record)}")
    return row


def with_own_names(row: Row) -> Row:
    for names in _SYNONYMS:
        row[names[0]] = next((row[name] for name in names if row.get(name) is not None), None)
    if "truncated" not in row and (reason := row.get("finishreason")) is not None:
        if normal(reason) not in _RAN_OUT | _ENDED:
            raise UsageError(f"finish_reason is {str(reason)[:40]!r}, and neither stop nor length")
        row["truncated"] = normal(reason) in _RAN_OUT
    return row


def _of_batch(row: Row) -> Iterator[Row]:
    """Yield the choices of one line of an OpenAI batch's output. A failed request has none."""
    body = (row["response"] or {}).get("body") or {}
    for choice in body.get("choices") or ():
        said = normal_keys(choice) | normal_keys(choice.get("message") or {})
        said["text"] = said.get("text") or said.get("content") or ""
        ids = {"promptids": said.get("prompttokenids") or body.get("prompt_token_ids")}
        yield row | said | ids | {"ungraded": row.get("correct") is None and not row.get("gold")}


def _of_harness(row: Row, keeps_grade: bool) -> Iterator[Row]:
    """Yield the responses of one line that lm-eval's `--log_samples` wrote."""
    arguments = row.get("arguments") or [[None, {}]]
    if isinstance(arguments, dict):
        arguments = [list(request.values()) for request in arguments.values()]
    prompt, options = arguments[0]
    texts = row["resps"][0]
    if not (isinstance(options, dict) and all(isinstance(text, str) for text in texts)):
        raise UsageError("it is of a task that compares likelihoods, so it holds no written text")
    prompt = structured(prompt[0] if isinstance(prompt, list) and len(prompt) == 1 else prompt)
    grade = next((row[key] for key in map(normal, _GRADES) if key in row), None)
    for text in texts:
        yield {
            "itemid": row["docid"],
            "text": text,
            "rawprompt" if isinstance(prompt, str) else "prompt": prompt,
            "gold": row.get("target"),
            "correct": grade if keeps_grade and len(texts) == 1 else None,
            "truncated": False,
            "tokenlimit": options.get("max_gen_toks", options.get("max_tokens")),
        }


def read_rows(path: Path) -> Iterator[Placed]:
    """Yield each trace of the file with its place.

    lm-eval writes every response once for each of its filters, with that filter's grade. Under
    several filters, a response is taken once, and graded by its target.
    """
    records = read_json_records(read_text(path), path)
    head = [first] if (first := next(records, None)) else []
    if first and isinstance(first[1], dict) and "resps" in first[1]:
        head += records
    filters = [*dict.fromkeys(str(r.get("filter")) for _, r in head if isinstance(r, dict))]
    failed = 0
    for place, record in chain(head, records):
        where = f"{path}, {place}"
        try:
            rows = [row := normal_keys(record)]
            if "resps" in row and "docid" in row:
                wanted = str(row.get("filter")) == filters[0]
                rows = [*_of_harness(row, len(filters) == 1)] if wanted else []
            elif "customid" in row and isinstance(row.get("response", ""), dict | None):
                failed += not (rows := [*_of_batch(row)])
            yield from ((where, with_own_names(each)) for each in rows)
        except UsageError as error:
            raise UsageError(f"{where}: {error}") from None
        except (AttributeError, LookupError, TypeError, ValueError):
            raise UsageError(f"{where}: it is not laid out as lm-eval or OpenAI write it") from None
    if failed:
        logger.info("%s: leaving out %d requests that failed", path, failed)
