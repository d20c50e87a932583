"""`exit=` in the commands that need no model."""

from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_table, with_ranges
from ecusum_fast.errors import UsageError
from ecusum_fast.policies.exits.settings import Exit

_COST = "mean_tokens", "accuracy"
_SHOWN = "tokens_saved", "answers_changed", "accuracy_change", "exited"


def take_exit(config: dict[str, Any]) -> tuple[Exit, list[float]]:
    """Return the settings at the first `exit.delta`, and the list of all its values."""
    values = {key: value for key, value in config.pop("exit", {}).items() if value is not None}
    deltas = values.pop("delta", Exit().delta)
    if deltas == []:
        raise UsageError("the list in exit.delta is empty")
    listed = deltas if isinstance(deltas, list) else [deltas]
    each = [Exit.parse(values | {"delta": delta}, "exit") for delta in listed]
    if each[0].name == "record":
        raise UsageError("exit=record is for decoding. Name a rule: probe, deer or dynasor.")
    return each[0], [settings.delta for settings in each]


def _row(figures: dict[str, Any]) -> dict[str, Any]:
    """`tokens_saved` is a count in a detector's table, so it is shown by another name."""
    row = with_ranges({key: figures[key] for key in _SHOWN}, figures.get("intervals", {}))
    return {"saving": row.pop("tokens_saved"), **row}


def print_fit(result: dict[str, Any]) -> None:
    section, checked = result["exit"], (result["validation"] or {}).get("exit")
    keys = "statistic", "delta", "tau", "gap", "items", "traces", "unanswered"
    print_table([{"exit": section["name"], **{key: section[key] for key in keys}}])
    rows = [{"replayed_on": "the same traces", **_row(section["expected"])}]
    if checked:
        rows.append({"replayed_on": f"{result['validation']['splits']} splits", **_row(checked)})
        if joined := checked["with_alarm"]:
            title = f"those, with {joined['detector']} at {joined['delta']:g}"
            rows.append({"replayed_on": title, **_row(joined)})
    print_table(rows)
    if section["saves_nothing"]:
        print("It is expected to save nothing here. A larger exit.delta may, at more risk.")
    else:
        print(f"It is expected to save {section['expected']['tokens_saved']:.1%} of all tokens.")


def print_curves(curves: dict[str, Any]) -> None:
    vanilla = curves["vanilla"]
    rows = [{"rule": "vanilla", "delta": None, "tau": None, **{k: vanilla[k] for k in _COST}}]
    for rule, points in curves["rules"].items():
        rows += [
            {"rule": rule, **{key: point[key] for key in ("delta", "tau", *_COST)}, **_row(point)}
            for point in points
            if point["asked"]
        ]
    print("Replayed, with 95% intervals over items. A row without a delta has a given threshold.")
    print_table(rows)


def save_curves(curves: dict[str, Any], stem: Path) -> None:
    # Matplotlib is slow to import.
    from ecusum_fast.evaluation.reports.figures import exits_figure
    from ecusum_fast.evaluation.reports.rendering import save_figure

    figure = exits_figure(curves)
    for kind in "png", "pdf":
        save_figure(figure, Path(f"{stem}.{kind}"))
