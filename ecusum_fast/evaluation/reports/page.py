"""Assemble `report.html`: one file that needs no network."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ecusum_fast.evaluation.analysis import labels
from ecusum_fast.evaluation.analysis.comparison import compare_groups, compare_models
from ecusum_fast.evaluation.analysis.regrading import grade_alike
from ecusum_fast.evaluation.analysis.runs import Arm, differing_settings
from ecusum_fast.evaluation.reports import figures
from ecusum_fast.evaluation.reports.gathering import Material, uncalibrated, unrescored
from ecusum_fast.evaluation.reports.remedy_figures import remedies_figure
from ecusum_fast.evaluation.reports.rendering import embedded, render, save_figure
from ecusum_fast.evaluation.reports.viewer import viewer_data
from ecusum_fast.monitor.detectors import ECusum, Martingale
from ecusum_fast.monitor.synthetic import Simulation, simulate
from ecusum_fast.settings import Score
from ecusum_fast.traces.storage.files import write_text

_AXES = "detector.mu0", "detector.lambda"
_RAN: tuple[str, ...] = "model", "weights", "adapter", "precision", "kv_dtype", "implementation"
_RAN += "backend", "extraction"


def _heat_maps(arms: list[Arm], rows: list[dict[str, Any]]) -> Iterator[tuple[str, Figure]]:
    """One for each set of arms that differ in mu0 and lambda alone."""
    arms = [arm for arm in arms if not arm.is_shared_baseline]
    by_name, groups = {row["name"]: row for row in rows}, defaultdict(list)
    keys = [key for key in differing_settings([arm.settings for arm in arms]) if key not in _AXES]
    for arm in arms:
        groups[
            ", ".join(f"{key}={arm.settings[key]}" for key in keys if key in arm.settings)
        ].append(arm)
    for title, members in groups.items():
        cells = {
            tuple(arm.settings[key] for key in _AXES): {
                metric: (by_name[arm.name][metric] or {}).get("value")
                for metric in figures.HEAT_METRICS
            }
            for arm in members
        }
        if len(cells) > 1:
            yield title, figures.heat_figure(cells)  # type: ignore[arg-type]


def _synthetic_check() -> Figure:
    result = simulate(Simulation(), Score(), [Martingale(), ECusum()])
    return figures.synthetic_figure(result)


def _what_ran(arms: list[Arm]) -> list[dict[str, Any]]:
    """One row for each set of runs that are alike in it. A summary of version 1 may say less."""
    names = defaultdict(list)
    for arm in arms:
        for run in arm.runs:
            summary: dict[str, Any] = run.summary | {"extraction": run.graded_by.extraction}
            packed = (
                "nf4" if summary["precision"] == "nf4" and "quantization" not in summary else ""
            )
            weights = packed or labels.describe_weights(summary.get("quantization"))
            facts = {
                "implementation": "native",
                "kv_dtype": "auto",
                "weights": weights,
            } | summary
            names[tuple(facts.get(key) for key in _RAN)].append(arm.name)
    return [
        {
            "name": ", ".join(dict.fromkeys(runs)),
            "failures": {},
            **dict(zip(_RAN, facts, strict=True)),
        }
        for facts, runs in names.items()
    ]


def write_report(
    material: Material,
    out: Path,
    max_traces: int = 120,
    rows: list[dict[str, Any]] | None = None,
    writes_pdfs: bool = False,
) -> Path:
    """With `writes_pdfs`, each figure but those of exits also gets a file beside the page."""
    arms = material.arms
    grade_alike([run for arm in arms for run in arm.runs])
    rows = rows or compare_groups(arms)
    graded = [row for row in rows if row["accuracy"]]
    calibrations = material.calibrations or uncalibrated(arms)
    summaries = [run.summary for arm in arms for run in arm.runs]
    drawn: Counter[str] = Counter()

    def shown(kind: str, figure: Figure) -> str:
        drawn[kind] += 1
        if writes_pdfs:
            save_figure(figure, out / f"{kind}{f'-{drawn[kind]}' * (drawn[kind] > 1)}.pdf")
        return embedded(figure)

    page = render(
        "report.html",
        rows=rows,
        is_paired=any("token_overhead" in row for row in rows),
        models=compare_models(arms),
        ran=_what_ran(arms),
        ran_keys=_RAN,
        at_k=[row | columns for row in rows if (columns := labels.at_k_columns(row))],
        at_k_keys=list({key: None for row in rows for key in labels.at_k_columns(row)}),
        context={
            key: ", ".join(dict.fromkeys(str(summary[key]) for summary in summaries))
            for key in ("model", "data", "hardware")
        },
        fallbacks={name for summary in summaries for name in summary["fallbacks"]},
        accuracy=shown("accuracy", figures.accuracy_figure(graded)) if graded else None,
        remedies=[
            (
                model,
                [row | {"failures": {}} for row in own],
                shown("remedies", remedies_figure(own)),
            )
            for model, own in material.remedies.items()
        ],
        heat_maps=[(title, shown("heat", figure)) for title, figure in _heat_maps(arms, rows)],
        calibrations=[
            (name, values.get("method"), shown("calibration", figures.calibration_figure(values)))
            for name, values in calibrations.items()
            if values.get("distributions")
        ],
        savings=[
            (name, result, shown("savings", figures.savings_figure(result)))
            for name, result in (material.rescorings or unrescored(arms)).items()
            if result["savings"]["detector"]
        ],
        exits=[
            (name, curves, embedded(figures.exits_figure(curves)))
            for name, curves in material.exits.items()
        ],
        divergences=[
            (name, result, shown("divergence", figures.divergence_figure(result)))
            for name, result in material.divergences.items()
        ],
        synthetic=shown("synthetic", _synthetic_check()) if material.has_study else None,
        viewer=viewer_data(arms, max_traces),
    )
    write_text(out / "report.html", page)
    return out / "report.html"
