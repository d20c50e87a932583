"""The figures, drawn without pyplot so that no window or global state is involved."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ecusum_fast.labels import label, show

HEAT_METRICS = "accuracy", "mean_tokens", "alarm_rate", "truncation_rate"
_COLOURS = {"healthy": "#1b7f79", "bad": "#d1495b"}


def _plain(text: str) -> str:
    """Matplotlib reads text between dollar signs as TeX."""
    return text.replace("$", r"\$")


def _panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def accuracy_figure(rows: Sequence[dict[str, Any]]) -> Figure:
    figure, ((axes,),) = _panels(1, 1, max(3.6, 0.2 * len(rows)))
    for index, row in enumerate(rows):
        x, y = row["mean_tokens"], {key: 100 * value for key, value in row["accuracy"].items()}
        spans = [[[abs(e["value"] - e["low"])], [abs(e["high"] - e["value"])]] for e in (x, y)]
        style = {
            "marker": "os^Dv"[index // 10 % 5],
            "elinewidth": 0.7,
            "label": _plain(row["name"]),
        }
        hollow = {"markerfacecolor": "white"} if "matched_to" in row else {}
        axes.errorbar(x["value"], y["value"], spans[1], spans[0], **style, **hollow)
    axes.set(xlabel="tokens for each problem, dropped ones included", ylabel="accuracy (%)")
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    return figure


def calibration_figure(calibration: dict[str, Any]) -> Figure:
    figure, ((scores, peaks),) = _panels(1, 2, 2.9)
    for name, group in calibration["distributions"].items():
        counts = np.array(group["histogram"], float)
        edges, style = np.linspace(0, 1, len(counts) + 1), {"color": _COLOURS[name], "label": name}
        scores.stairs(counts / max(counts.sum(), 1), edges, **style)
        peaks.ecdf(group["peaks"], complementary=True, **style)
    for axes, key in (scores, "mu0"), (peaks, "tau"):
        value = float(calibration[key])
        axes.axvline(value, color="black", linestyle="--", label=f"{key} = {value:.3g}")
        axes.legend(frameon=False)
    scores.set(xlabel="alarm score a", ylabel="share of tokens")
    peaks.set_xscale("symlog", linthresh=1)
    peaks.set(xlabel="threshold", ylabel="share of traces that alarm", xlim=(0, None))
    return figure


def synthetic_figure(result: dict[str, Any]) -> Figure:
    """One stream of each regime under each detector, with the rate over all streams."""
    thresholds, regimes = result["thresholds"], result["regimes"]
    figure, panels = _panels(len(thresholds), len(regimes), 2.1 * len(thresholds), sharey="row")
    for row, (detector, threshold) in zip(panels, thresholds.items(), strict=True):
        row[0].set_ylabel(detector)
        for axes, (name, regime) in zip(row, regimes.items(), strict=True):
            axes.plot(regime["example"][detector], color=_COLOURS["healthy"], linewidth=1)
            axes.axhline(threshold, color="black", linestyle="--", linewidth=0.8)
            axes.set_title(f"{label(name)}: {regime[detector]:.0%} alarm", fontsize=10)
    figure.supxlabel("token", fontsize=10)
    return figure


def heat_figure(cells: dict[tuple[float, float], dict[str, float | None]]) -> Figure:
    """`cells` maps (mu0, lambda) to the value of each of HEAT_METRICS."""
    mu0s, lambdas = (sorted(set(axis)) for axis in zip(*cells, strict=True))
    figure, panels = _panels(2, 2, 2 * (1.3 + 0.32 * min(len(lambdas), 12)))
    for axes, metric in zip(panels.flat, HEAT_METRICS, strict=True):
        values = [[cells.get((m, rate), {}).get(metric) for m in mu0s] for rate in lambdas]
        grid = np.array(values, float)
        image = axes.imshow(grid, cmap="Blues", aspect="auto", origin="lower")
        if max(grid.shape) > 12:
            figure.colorbar(image)
        else:
            for y, x in np.argwhere(np.isfinite(grid)):
                colour = "white" if image.norm(grid[y, x]) > 0.6 else "black"
                axes.text(x, y, show(metric, float(grid[y, x])), ha="center", va="center", c=colour)
        for axis, ticks in (axes.xaxis, mu0s), (axes.yaxis, lambdas):
            step = -(-len(ticks) // 12)
            axis.set_ticks(range(0, len(ticks), step), [f"{tick:.3g}" for tick in ticks[::step]])
        axes.set(xlabel="mu0", ylabel="lambda", title=label(metric))
    return figure
