"""Each remedy against vanilla, and against the controls that show where its gain comes from."""

from typing import Any

from ecusum_fast.evaluation.analysis.comparison import compare
from ecusum_fast.evaluation.analysis.runs import Arm

_CONTROLS = {"lot": ("lot", "over_control"), "length": ("cap", "over_cap")}
_KEPT: tuple[str, ...] = "n", "accuracy", "mean_tokens", "alarm_rate", "rescued", "rescue_tokens"
_KEPT += ("accuracy_difference", "fixed", "broken")


def finding(row: dict[str, Any]) -> str:
    """A change counts only where its interval leaves out 0."""
    if not (change := row["accuracy_difference"]) or change["low"] <= 0 <= change["high"]:
        return "no change shown"
    if change["high"] < 0:
        return "a loss"
    if "over_control" not in row:
        return "a gain"
    if not row["over_control"]["low"] > 0:
        return "a gain, not shown to be the detector's"
    if "over_cap" in row and not row["over_cap"]["low"] > 0:
        return "a gain over lots, and none shown over a cap"
    return "a gain that the detector earned"


def compare_remedies(arms: dict[str, Arm], plans: dict[str, Any]) -> list[dict[str, Any]]:
    """`arms` are those of one model in a study, and `plans` their settings in its config.

    There is a row for each arm, with vanilla's first, or none if no arm has a control.
    """
    plans = {name: plans.get(name) or {} for name in arms}
    if (
        not any(plan.get("like") for plan in plans.values())
        or not arms["vanilla"].runs[0].is_graded
    ):
        return []
    names = [name for name in arms if name != "samples"]
    compared = dict(zip(names, compare([arms[name] for name in names]), strict=True))
    rows = {}
    for name, figures in compared.items():
        plan = plans[name]
        row = rows[name] = {"name": name} | {key: figures.get(key) for key in _KEPT}
        is_end = name == "vanilla" or plan.get("second_model")  # No alarm acts in those.
        row |= {"role": "ends", "alarm_rate": None} if is_end else {"role": "remedy"}
        if plan.get("second_model"):
            row |= {"rescue_tokens": row["mean_tokens"], "rescued": None}
        elif like := plan.get("like"):
            row |= {"role": _CONTROLS[plan["by"]][0], "like": like}
    for name, row in rows.items():
        if (like := row.get("like")) in rows:
            lead = compare([arms[name], arms[like]])[1].get("accuracy_difference")
            rows[like] |= {_CONTROLS[plans[name]["by"]][1]: lead} if lead else {}
    return [
        row | {"finding": finding(row)} if row["role"] == "remedy" else row for row in rows.values()
    ]
