"""Write an audit's page, tables and figure. The page is one file that needs no network."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecusum_fast.evaluation.analysis import labels
from ecusum_fast.evaluation.audit.advice import advice_lines
from ecusum_fast.evaluation.audit.sides import CACHED_TOKENS, CAUSES, Sample, Side
from ecusum_fast.evaluation.reports import figures, tables
from ecusum_fast.evaluation.reports.rendering import embedded, render, save_figure
from ecusum_fast.traces.storage.files import write_text
from ecusum_fast.traces.store import TraceStore

PAGE = "audit.html"
_COSTS = "mean_tokens", "mean_words", "memory_bytes", "tokens_per_second"
KEYS = "name", "verdict", "items", "accuracy", "difference", "kl", *_COSTS
_SHARED_CHARACTERS, _OWN_CHARACTERS, _LAST_CHARACTERS = 400, 1200, 400
# These are the figures of docs/results.md.
_KNOWN_KLS = {
    5e-5: "BF16 against FP32 on a 0.5B Qwen, which is rounding alone",
    4e-4: "an int8 cache on a 0.5B Qwen, which kept the likeliest token at 99.5% of positions",
    0.024: "NF4 weights on a 0.5B Qwen, which kept the likeliest token at 96.7% of positions",
    0.07: "NF4 weights on SmolLM2-360M, whose text stayed fluent, with no loss on 100 problems",
    1.5: "3-bit rounding of SmolLM2-360M, which then looped in four traces of five",
}


def table_rows(document: dict[str, Any]) -> list[dict[str, Any]]:
    return [document["reference"], *document["candidates"]]


def _nearest_known(kl: float) -> tuple[float, str]:
    return min(_KNOWN_KLS.items(), key=lambda known: abs(math.log(max(kl, 1e-12) / known[0])))


def _texts(samples: Sequence[Sample]) -> list[str | None]:
    """Read each run once, for the texts of these samples."""
    wanted = defaultdict(set)
    texts: dict[tuple[Path, int], str] = {}
    for sample in samples:
        if isinstance(sample.text, tuple):
            wanted[sample.text[0]].add(sample.text[1])
    for run, indices in wanted.items():
        texts |= {(run, i): text for i, text in TraceStore(run).column("text") if i in indices}
    return [texts[each.text] if isinstance(each.text, tuple) else each.text for each in samples]


def _shortened(text: str) -> str:
    if (left_out := len(text) - _OWN_CHARACTERS - _LAST_CHARACTERS) < 100:
        return text
    return (
        f"{text[:_OWN_CHARACTERS]}\n\n[… {left_out:,} characters …]\n\n{text[-_LAST_CHARACTERS:]}"
    )


def _flips(found: dict[str, Any], reference: Side, side: Side, most: int) -> list[dict[str, Any]]:
    """Pair a right sample of one side with a wrong one of the other. Broken items come first."""
    fixed = found["fixed"][: max(most // 4, most - len(found["broken"]))]
    items = found["broken"][: most - len(fixed)] + fixed
    samples = [
        next(each for each in owner.items[item] if (each.cause is None) == is_right)
        for item in items
        for owner, is_right in ((reference, item not in fixed), (side, item in fixed))
    ]
    texts, flips = _texts(samples), []
    for place, item in enumerate(items):
        pair, written = samples[2 * place : 2 * place + 2], texts[2 * place : 2 * place + 2]
        shared = len(os.path.commonprefix([text or "" for text in written]))  # noqa: RUF071
        question, gold = reference.questions.get(item) or side.questions.get(item) or (None, None)
        start = (written[0] or "")[max(0, shared - _SHARED_CHARACTERS) : shared]
        halves = [
            {"name": owner.name, "cause": sample.cause, "answer": sample.answer}
            | {"text": None if text is None else _shortened(text[shared:])}
            for owner, sample, text in zip((reference, side), pair, written, strict=True)
        ]
        facts = {"item": item, "is_fixed": item in fixed, "question": question, "gold": gold}
        flips.append(facts | {"shared": shared, "start": start, "halves": halves})
    return flips


def write_page(document: dict[str, Any], sides: Sequence[Side], max_traces: int, out: Path) -> None:
    rows, candidates = table_rows(document), document["candidates"]
    tables.write_tables(out, rows, KEYS)
    tables.write_breakdown(out, candidates)
    figure = figures.audit_figure(document)
    save_figure(figure, out / "audit.pdf")
    page = render(
        "audit.html",
        audit=document,
        advice=advice_lines(document),
        rows=rows,
        keys=[key for key in KEYS[1:] if any(row.get(key) is not None for row in rows)],
        figure=embedded(figure),
        causes=[cause for cause in CAUSES if any(each["causes"][cause] for each in candidates)],
        cached_tokens=CACHED_TOKENS,
        nearest_known=_nearest_known,
        breakdown_keys=labels.BREAKDOWN,
        flips=[
            _flips(found, sides[0], side, max_traces)
            for found, side in zip(candidates, sides[1:], strict=True)
        ],
    )
    write_text(out / PAGE, page)
