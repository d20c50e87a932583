"""The figures, drawn without pyplot so that no window or global state is involved."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ecusum_fast.evaluation.analysis.labels import label, show

HEAT_METRICS = "accuracy", "mean_tokens", "alarm_rate", "truncation_rate"
_COLOURS = {"healthy": "#1b7f79", "bad": "#d1495b"}


def _plain(text: str) -> str:
    """Matplotlib reads text between dollar signs as TeX."""
    return text.replace("$", r"\$")


def in_legend(text: str) -> str:
    """A legend leaves out a label that starts with an underscore."""
    return " " * text.startswith("_") + _plain(text)


def new_panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def draw_estimate(
    axes: Any, cost: dict[str, float], accuracy: dict[str, float], **style: Any
) -> None:
    """Draw a point in percent, with the interval of each of its figures."""
    x, y = cost, {key: 100 * value for key, value in accuracy.items()}
    spans = [[[abs(e["value"] - e["low"])], [abs(e["high"] - e["value"])]] for e in (x, y)]
    axes.errorbar(x["value"], y["value"], spans[1], spans[0], elinewidth=0.7, **style)


def accuracy_figure(rows: Sequence[dict[str, Any]]) -> Figure:
    figure, ((axes,),) = new_panels(1, 1, max(3.6, 0.2 * len(rows)))
    for index, row in enumerate(rows):
        style = {"marker": "os^Dv"[index // 10 % 5], "label": in_legend(row["name"])}
        hollow = {"markerfacecolor": "white"} if "matched_to" in row else {}
        draw_estimate(axes, row["mean_tokens"], row["accuracy"], **style, **hollow)
    axes.set(xlabel="tokens for each problem, dropped ones included", ylabel="accuracy (%)")
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    return figure


def calibration_figure(calibration: dict[str, Any]) -> Figure:
    figure, ((scores, peaks),) = new_panels(1, 2, 2.9)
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


def savings_figure(result: dict[str, Any]) -> Figure:
    """`result` is a `rescore`'s. The second panel needs several samples of each item."""
    savings = result["savings"]
    figure, (panels,) = new_panels(1, 1 + ("sampled" in savings), 3.2)
    names = {"detector": _plain(result["detector"]), "length_cap": "length cap"}
    kind = "right answers" if savings["graded"] else "finished traces"
    for (key, name), line in zip(names.items(), ("-", "--"), strict=True):
        points = savings[key]
        saved = [100 * point["share_saved"] for point in points]
        x = [100 * point["right_lost"] / savings["right"] for point in points if savings["right"]]
        style = {"label": name, "linestyle": line, "drawstyle": "steps-post"}
        if x:
            panels[0].plot(x, saved, marker=".", markersize=3, **style)
        elif key == "detector":
            panels[0].plot([point["tau"] for point in points], saved, **style)
        policies = [p for p in points[0] if p == "stop" or p.startswith("restart_")]
        for index, policy in enumerate(policies):
            cost, accuracy = (
                [point[policy][k] for point in points] for k in ("mean_tokens", "accuracy")
            )
            title = f"{name}, {policy.replace('_', ' x')}"
            panels[1].plot(cost, 100 * np.array(accuracy), line, c=f"C{index}", label=title)
    panels[0].set(ylabel="tokens saved (%)", xlabel="threshold (no answer is right)")
    if savings["right"]:
        panels[0].set_xscale("symlog", linthresh=5, linscale=1.5)
        panels[0].set_xticks(ticks := [0, 1, 2, 5, 10, 20, 50, 100], list(map(str, ticks)))
        panels[0].set(xlabel=f"{kind} lost by stopping (% of {savings['right']})", xlim=(-0.1, 100))
    if sampled := savings.get("sampled"):
        panels[1].plot(sampled["mean_tokens"], 100 * sampled["accuracy"], "ko", label="vanilla")
        panels[1].set(xlabel="tokens for each problem", ylabel="expected accuracy (%)")
    for axes in panels:
        axes.legend(frameon=False, fontsize=8)
    return figure


def _draw_rule(axes: Any, points: Sequence[Any], x: str, y: str, scales: Any, **style: Any) -> None:
    """`scales` holds an offset and a factor for each axis. A given threshold is a lone cross."""
    for calibrated in True, False:
        if not (chosen := [p for p in points if (p["delta"] is not None) == calibrated]):
            continue
        centres, errors = [], []
        for key, (offset, factor) in zip((x, y), scales, strict=True):
            ends = np.array([[p[key], *p["intervals"][key].values()] for p in chosen]).T
            centre, *sides = offset + factor * ends
            centres.append(centre)
            errors.append(abs(np.sort(sides, axis=0) - centre))
        shape = {"fmt": "o-", "markersize": 3} if calibrated else {"fmt": "X", "markersize": 7}
        if not calibrated:
            style["label"] += f", tau {chosen[0]['tau']:.3g}"
        _, _, bars = axes.errorbar(*centres, errors[1], errors[0], elinewidth=0.6, **shape, **style)
        for bar in bars:
            bar.set_alpha(0.45)


def exits_figure(curves: dict[str, Any]) -> Figure:
    """Draw `analysis.exits`. The bars are 95% intervals of each point's paired change."""
    vanilla = curves["vanilla"]
    graded, tokens = vanilla["accuracy"] is not None, vanilla["mean_tokens"]
    figure, (panels,) = new_panels(1, 1 + graded, 4.2)
    for index, (name, points) in enumerate(curves["rules"].items()):
        style = {"color": f"C{index}", "label": name.replace("_", " ")}
        _draw_rule(panels[-1], points, "answers_changed", "tokens_saved", [(0, 100)] * 2, **style)
        if graded:
            scales = (tokens, -tokens), (100 * vanilla["accuracy"], 100)
            _draw_rule(panels[0], points, "tokens_saved", "accuracy_change", scales, **style)
    panels[-1].set(xlabel="answers changed (%)", ylabel="tokens saved (%)")
    panels[-1].set_xscale("symlog", linthresh=2, linscale=0.5)
    panels[-1].set_xticks(ticks := [0, 1, 2, 5, 10, 20, 50], list(map(str, ticks)))
    panels[-1].set_xlim(left=-0.1)
    if graded:
        panels[0].plot(tokens, 100 * vanilla["accuracy"], "k*", markersize=10, label="vanilla")
        panels[0].set(xlabel="tokens for each problem, probes included", ylabel="accuracy (%)")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right upper", frameon=False, fontsize=8)
    return figure


def synthetic_figure(result: dict[str, Any]) -> Figure:
    """Draw one stream of each regime under each detector, with the rate over all streams."""
    thresholds, regimes = result["thresholds"], result["regimes"]
    figure, panels = new_panels(len(thresholds), len(regimes), 2.1 * len(thresholds), sharey="row")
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
    figure, panels = new_panels(2, 2, 2 * (1.3 + 0.32 * min(len(lambdas), 12)))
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


def _draw_estimates(axes: Any, places: Any, estimates: Sequence[Any], **style: Any) -> None:
    """One without an interval has no bar."""
    values = np.array([[e["value"], e["low"], e["high"]] for e in estimates], float).T
    axes.errorbar(
        places, values[0], abs(values[1:] - values[0]), elinewidth=0.8, capsize=2, **style
    )


def _base_rate(row: dict[str, Any]) -> str:
    """A gain says little without the rate that it is a gain on."""
    return f" ({row['original_rate']:.2g} in 1,000)" if "original_rate" in row else ""


def divergence_figure(result: dict[str, Any]) -> Figure:
    """KL by position, by outcome and around the first alarm, and what hesitation words gain."""
    figure, ((along, kinds, words),) = new_panels(1, 3, 3.4, width_ratios=(4, 4, 3))
    bins, groups = result["by_position"], result["by_outcome"] + result["by_alarm"]
    gains = [row for row in result["hesitation"] if row["gain"]]
    style = {"color": _COLOURS["healthy"], "marker": "o", "markersize": 4}
    _draw_estimates(along, [row["end"] for row in bins], [row["kl"] for row in bins], **style)
    along.set_xscale("log", base=2)
    along.xaxis.set_major_formatter("{x:,.0f}")
    along.set(xlabel="generated tokens, up to", ylabel="KL (nats)", ylim=(0, None))
    for axes, rows, key in (kinds, groups, "kl"), (words, gains, "gain"):
        if rows:
            _draw_estimates(axes, range(len(rows)), [row[key] for row in rows], ls="", **style)
        names = [_plain(row["name"]) + _base_rate(row) for row in rows]
        axes.set_xticks(range(len(rows)), names, rotation=30, ha="right")
    kinds.set(ylabel="KL (nats)", ylim=(0, None))
    words.axhline(0, color="black", linewidth=0.6)
    words.yaxis.set_major_formatter("{x:+.1%}")
    words.set(ylabel="change in probability")
    return figure


def audit_figure(audit: dict[str, Any]) -> Figure:
    """Draw accuracy against each cost that is known. Candidates stand relative to the reference."""
    reference, candidates = audit["reference"], audit["candidates"]
    rows, base = [reference, *candidates], 100 * reference["accuracy"]["value"]
    lengths = [key for key in ("mean_tokens", "mean_words") if all(row[key] for row in rows)]
    costs = {}
    if all(row["memory_bytes"] for row in rows):
        costs["memory (GB)"] = [row["memory_bytes"] / 1e9 for row in rows]
    for key in lengths[:1]:
        ratios = [1, *(row[key] / row["reference"][key] for row in candidates)]
        costs[f"{key.removeprefix('mean_')} for each problem"] = [
            reference[key] * r for r in ratios
        ]
    figure, (panels,) = new_panels(1, max(1, len(costs)), 3.6, sharey=True)
    for axes, (title, places) in zip(
        panels, costs.items() or [("", range(len(rows)))], strict=True
    ):
        axes.axhspan(base - 100 * audit["margin"], base, color="#f1f4f6", label="the margin")
        axes.plot(places[0], base, "k*", markersize=12, label=in_legend(reference["name"]))
        for index, (row, place) in enumerate(zip(candidates, places[1:], strict=True)):
            ends = {end: base + 100 * change for end, change in row["difference"].items()}
            style = {"color": f"C{index}", "marker": "o", "label": in_legend(row["name"])}
            _draw_estimates(axes, [place], [ends], ls="", **style)
        axes.set_xlabel(title)
        if title:
            axes.set_xlim(0, 1.08 * max(places))
        else:
            axes.set_xticks([])
        axes.set_ylim(max(-2, axes.get_ylim()[0]), min(102, axes.get_ylim()[1]))
    panels[0].set(ylabel="accuracy (%)")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right upper", frameon=False, fontsize=9)
    return figure
