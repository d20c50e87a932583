"""What to ship: the cheapest side that is known to be no worse, and a bound on its rambling."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ecusum_fast.control.calibration.corpus import Corpus, CorpusSettings
from ecusum_fast.control.calibration.file import NAME
from ecusum_fast.control.calibration.fitting import Fitting
from ecusum_fast.control.calibration.rank import grouped, rank_over_items, traces_needed
from ecusum_fast.control.calibration.writing import calibrate
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.audit.findings import UNITS
from ecusum_fast.evaluation.audit.sides import Side
from ecusum_fast.monitor.detectors import Redundancy
from ecusum_fast.monitor.rescoring import rescore
from ecusum_fast.traces.storage import configs

FALSE_ALARMS = 0.05  # the share of right answers that the advised cap or guard may cut short


def choose(candidates: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """Return the candidate with the least memory that passed, and has no symptom."""
    passed = [each for each in candidates if each["verdict"] in ("no_worse", "better")]
    passed = [each for each in passed if not each["symptom"]]
    return min(
        passed,
        key=lambda each: (each["memory_bytes"] or math.inf, -(each["tokens_per_second"] or 0)),
        default=None,
    )


def _length_cap(side: Side, items: Sequence[str]) -> dict[str, Any] | None:
    samples = [(item, sample) for item in items for sample in side.items[item]]
    unit = next((unit for unit in UNITS if side.mean_length(items, unit)), None)
    right = [(item, sample.lengths[unit]) for item, sample in samples if unit and not sample.cause]
    if unit is None or len(dict(right)) < traces_needed(FALSE_ALARMS):
        return None
    cap = math.ceil(rank_over_items(grouped(*zip(*right, strict=True)), FALSE_ALARMS))
    lengths = [sample.lengths[unit] for _, sample in samples]
    saved = sum(max(0, length - cap) for length in lengths) / sum(lengths)
    return {"cap": cap, "unit": unit, "share_saved": saved}


def _guard(run: Path, items: Sequence[str], out: Path) -> dict[str, Any] | None:
    corpus = Corpus(CorpusSettings(traces=str(run)), Redundancy(delta=FALSE_ALARMS), set(items))
    try:
        tau = calibrate(corpus, Fitting(), out)["tau"]
    except UsageError:  # It has too few right answers, or ran under a control already.
        return None
    replayed = rescore(corpus, [Redundancy(tau=tau)])
    saved = replayed["tokens_saved"] / max(replayed["tokens"], 1)
    return {"tau": tau, "calibration": str(out / NAME), "share_saved": saved}


def _is_plain(run: Path) -> bool:
    """Tell whether each sample's cost is its own length, with nothing added or cut."""
    config = configs.read_config(run)
    names = (config[group]["name"] for group in ("policy", "exit", "vote"))
    return tuple(names) == ("vanilla", "none", "none")


def advice(side: Side, items: Sequence[str], out: Path) -> dict[str, Any]:
    """Fit both remedies on the side's right answers. Their savings are replayed on those."""
    is_plain = all(map(_is_plain, side.runs))
    return {
        "name": side.name,
        "false_alarm_rate": FALSE_ALARMS,
        "has_own_control": not is_plain,
        "length_cap": _length_cap(side, items) if is_plain else None,
        "guard": _guard(side.runs[0], items, out) if is_plain and side.runs else None,
    }


def advice_lines(audit: dict[str, Any]) -> Iterator[str]:
    """Put the `ship` of an `audit.json` in words."""
    ship, rate = audit["ship"], f"{audit['ship']['false_alarm_rate']:.0%}"
    if ship["name"] != audit["reference"]["name"]:
        yield f"Ship {ship['name']}: of the candidates shown to be no worse, it costs least."
    else:
        yield f"Keep {ship['name']}, since no candidate is shown to be safe."
    if undecided := [
        each["name"] for each in audit["candidates"] if each["verdict"] == "undecided"
    ]:
        yield (
            f"These problems can neither clear nor convict {', '.join(undecided)}. Audit on more "
            "problems or samples, or with a wider margin."
        )
    cap, guard = ship["length_cap"], ship["guard"]
    if guard and (not cap or guard["share_saved"] > cap["share_saved"]):
        yield (
            f"Run it with control=guard calibration={guard['calibration']}. That alarms on at most "
            f"{rate} of right answers, and would have saved {guard['share_saved']:.0%} of the "
            "tokens here."
        )
    if cap and cap["share_saved"]:
        yield (
            f"A length cap of {cap['cap']:,} {cap['unit']} cuts at most {rate} of its right "
            f"answers, and would have saved {cap['share_saved']:.0%} of the {cap['unit']} here."
        )
    elif cap:
        yield f"A length cap would need {cap['cap']:,} {cap['unit']}, and so saves nothing here."
    elif ship["has_own_control"]:
        yield "Run it under the control that it was audited with."
    elif not guard:
        needed = traces_needed(ship["false_alarm_rate"])
        yield f"Fitting a length cap or the guard needs the lengths of {needed} right answers."
