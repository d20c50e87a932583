"""Accuracy against cost, from the quantized model alone to the original alone."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from ecusum_fast.evaluation.reports.figures import draw_estimate, in_legend, new_panels

_COSTS = {
    "mean_tokens": "tokens for each problem, of both models",
    "rescue_tokens": "the second model's tokens for each problem",
}
_MARKERS = {"ends": "s", "remedy": "o", "lot": "X", "cap": "^"}


def remedies_figure(rows: Sequence[dict[str, Any]]) -> Figure:
    """A control has its remedy's colour, and is hollow. A line joins the two models alone."""
    has_second = any(row["rescue_tokens"]["value"] for row in rows)
    figure, (both,) = new_panels(1, 1 + has_second, 4.2, sharey=True)
    remedies = [row["name"] for row in rows if row["role"] == "remedy"]
    for axes, (cost, title) in zip(both, _COSTS.items(), strict=False):
        ends = [row for row in rows if row["role"] == "ends"]
        line = [(row[cost]["value"], 100 * row["accuracy"]["value"]) for row in ends]
        axes.plot(*zip(*line, strict=True), color="grey", linestyle=":", linewidth=1)
        for row in rows:
            remedy = row.get("like") or row["name"]
            style = {
                "marker": _MARKERS[row["role"]],
                "color": f"C{remedies.index(remedy)}" if remedy in remedies else "black",
                "markerfacecolor": "white" if row.get("like") or row in ends[1:] else None,
                "label": in_legend(row["name"]) if axes is both[0] else None,
            }
            draw_estimate(axes, row[cost], row["accuracy"], **style)
        axes.set(xlabel=title if has_second else "tokens for each problem")
    both[0].set(ylabel="accuracy (%)")
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    return figure


def rescue_figure(section: dict[str, Any]) -> Figure:
    """`section` is a replay's `rescue`. Each curve runs over the thresholds."""
    figure, (three,) = new_panels(1, 3, 3.6, sharey=True)
    names = {"detector": section["detector"], "length_cap": "length cap", "by_lot": "by lot"}
    costs = {"rescued": "share of the sequences handed over"} | _COSTS
    for axes, (cost, title) in zip(three, costs.items(), strict=True):
        for key, name in names.items():
            points = [section["first_alone"], *section["curves"][key]]
            xs, ys = [p[cost] for p in points], [100 * p["accuracy"] for p in points]
            axes.plot(xs, ys, label=in_legend(name))
        for key, fill in ("first_alone", "black"), ("second_alone", "white"):
            where = section[key][cost], 100 * section[key]["accuracy"]
            axes.plot(*where, "ks", markerfacecolor=fill, label=key.replace("_", " model "))
        axes.set(xlabel=title)
    three[0].set(ylabel="accuracy (%)")
    three[0].legend(frameon=False)
    return figure
