"""Results as JSON, a table and a plot. The first contender of a case is its baseline."""

import json
import statistics
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.measure import Measurement


def summarise(measurements: list[Measurement]) -> list[dict[str, Any]]:
    baselines: dict[str, Measurement] = {}
    rows = []
    for m in measurements:
        ratios = m.slowdowns(baselines.setdefault(m.case, m))
        row = asdict(m) | {"median_seconds": m.median, "slowdown": statistics.median(ratios)}
        row["slowdown_range"] = [min(ratios), max(ratios)]
        row["tokens_per_second"] = m.tokens / m.median if m.tokens else None
        rows.append(row)
    return rows


def table(rows: list[dict[str, Any]]) -> str:
    lines = [
        "| Case | Contender | Median ms (range) | Tokens/s | Time over the first (range) | Notes |",
        "|---|---|---|---|---|---|",
    ]
    for row in rows:
        low, high = row["slowdown_range"]
        times = [1e3 * x for x in (row["median_seconds"], min(row["seconds"]), max(row["seconds"]))]
        cells = (
            row["case"],
            row["contender"],
            "{0:,.{3}f} ({1:,.{3}f} to {2:,.{3}f})".format(*times, 4 if times[0] < 1 else 2),
            f"{row['tokens_per_second']:,.1f}" if row["tokens_per_second"] else "",
            f"{row['slowdown']:.3f} ({low:.3f} to {high:.3f})",
            ", ".join(f"{key} {value}" for key, value in row["extra"].items()),
        )
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _plot(rows: list[dict[str, Any]], title: str) -> Figure:
    figure = Figure(figsize=(9, 1.2 + 0.25 * len(rows)), layout="constrained")
    axes = figure.subplots()
    names = list(dict.fromkeys(row["contender"] for row in rows))
    for place, row in enumerate(rows):
        colour = f"C{names.index(row['contender'])}"
        axes.plot(row["slowdown_range"], [place] * 2, color=colour)
        axes.plot(row["slowdown"], place, "o", color=colour)
    axes.set_yticks(range(len(rows)), [f"{row['case']}: {row['contender']}" for row in rows])
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="time over the case's first contender", title=title)
    axes.invert_yaxis()
    return figure


def save(folder: Path, measurements: list[Measurement], context: dict[str, Any]) -> str:
    """Write results.json, results.md and results.png, and return the table."""
    rows = summarise(measurements)
    text = f"{context['hardware']}\n\n{table(rows)}\n"
    (folder / "results.json").write_text(json.dumps({**context, "results": rows}, indent=2))
    (folder / "results.md").write_text(text)
    _plot(rows, context["hardware"]).savefig(folder / "results.png", dpi=110)
    return text
