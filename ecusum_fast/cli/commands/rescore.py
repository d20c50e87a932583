"""Replay a detector, a grid of them, an exit, a vote or a rescue, on stored traces."""

import itertools
import logging
from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import note_missing_entropy, print_table
from ecusum_fast.cli.exits import print_curves, save_curves, take_exit
from ecusum_fast.cli.rescues import rescore_rescue
from ecusum_fast.cli.votes import rescore_votes
from ecusum_fast.control.calibration.automatic import AUTO
from ecusum_fast.control.calibration.corpus import Corpus, CorpusSettings
from ecusum_fast.control.calibration.file import Calibration
from ecusum_fast.control.calibration.lots import with_lots
from ecusum_fast.control.votes import Vote
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.analysis.exits import exit_curves
from ecusum_fast.evaluation.analysis.rescue_replay import Pairs, read_second
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.monitor.rescoring import rescore
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import write_document

logger = logging.getLogger(__name__)

_NEED_VANILLA = "false_alarm_rate", "recall", "precision", "phi"
_AXES = "mu0", "lambda", "tau"
_SHOWN = "false_alarm_rate", "recall", "precision", "phi", "base_rate", "median_alarm_position"


def _grid(values: dict[str, Any]) -> list[Detector]:
    axes = [values[key] if isinstance(values[key], list) else [values[key]] for key in _AXES]
    if not all(axes):
        raise UsageError("a grid of detector.mu0, detector.lambda or detector.tau is empty")
    cells = (dict(zip(_AXES, cell, strict=True)) for cell in itertools.product(*axes))
    return [Detector.build(values | cell, "detector") for cell in cells]


def _best(points: list[dict[str, Any]], lost: int) -> dict[str, Any]:
    return [point for point in points if point["right_lost"] <= lost][-1]


def _print_savings(savings: dict[str, Any]) -> None:
    """Print points of the curves, each at the lowest threshold that loses no more answers."""
    if not (savings["right"] and savings["detector"]):
        return
    rows = []
    shares = 0, 0.01, 0.02, 0.05, 0.1, 0.2
    for lost in sorted({int(savings["right"] * share) for share in shares}):
        point, cap = _best(savings["detector"], lost), _best(savings["length_cap"], lost)
        rows.append(
            {"lost_at_most": lost, "tau": point["tau"], "share_saved": point["share_saved"]}
            | {"length_cap": cap["cap"], "share_saved_by_a_cap": cap["share_saved"]}
        )
    kind = "right answers" if savings["graded"] else "finished traces"
    print(f"Stopping at an alarm: the share of all tokens saved, for {savings['right']} {kind}.")
    print_table(rows)


def _print_policies(result: dict[str, Any]) -> None:
    if not (sampled := result["savings"].get("sampled")):
        return
    rows = [{"policy": "vanilla", **{key: sampled[key] for key in ("accuracy", "mean_tokens")}}]
    for cell in result["cells"]:
        names = [name for name in cell if name == "stop" or name.startswith("restart_")]
        rows += [{"policy": n, **cell[n], **{key: cell[key] for key in _AXES}} for n in names]
    print(f"Expected from the {sampled['items']} items that have several samples:")
    print_table(rows)


def _check_calibration(calibration: Calibration | None, corpus: Corpus) -> None:
    """The corpus must have been read."""
    if calibration:
        calibration.require_same_scores(corpus.settings.score, lambda: corpus.tokenizer)
        if differences := calibration.differences(corpus.origin, corpus.has_entropy):
            logger.warning("%s was fitted elsewhere: %s", calibration.path, "; ".join(differences))


def run(config: dict[str, Any], out: Path) -> None:
    folder.require_own(out, "rescore")
    if config["calibration"] == AUTO:
        raise UsageError("calibration=auto decodes. For stored traces, run `calibrate` first.")
    detectors, source = _grid(config.pop("detector")), config.pop("calibration")
    detectors = list(map(with_lots, detectors))
    vote, second = Vote.parse(config.pop("vote"), "vote"), config.pop("rescue")
    settings, deltas = take_exit(config)
    calibration = None if source is None else Calibration(str(source))
    if calibration:
        if len(detectors) > 1:
            raise UsageError("calibration= sets mu0, lambda and tau, so it cannot go with a grid")
        detectors = [calibration.apply(detectors[0])]
        if settings.exits:
            settings = calibration.apply_to_exit(settings)
    detectors[0].require_ready()
    corpus = Corpus(CorpusSettings.parse(config), detectors[0], exit=settings)
    if second is not None:
        if vote.is_on or settings.probes or len(detectors) > 1:
            raise UsageError("a rescue is replayed with one detector, and with no vote and no exit")
        pairs = Pairs(corpus, read_second(str(second), corpus.settings.tokenizer))
        _check_calibration(calibration, corpus)
        return rescore_rescue(corpus, pairs, str(second), out)
    if vote.is_on:
        if len(deltas) > 1:
            raise UsageError("a vote is replayed with one exit.delta")
        return rescore_votes(corpus, vote, out)
    result = rescore(corpus, detectors)
    if settings.exits:
        # Beside a given threshold, the default delta was not asked for, and may not be possible.
        asked = [] if settings.threshold is not None and deltas == [Exit().delta] else deltas
        result["exit"] = exit_curves(corpus.recorded, corpus.exit, asked, detectors[0])
        save_curves(result["exit"], out / "exits")
    _check_calibration(calibration, corpus)
    if corpus.controlled:  # A mended loop would count as a healthy trace that raised no alarm.
        for figures in result, *result["cells"]:
            figures |= dict.fromkeys(_NEED_VANILLA)
        logger.warning(
            "%d traces had interventions, so the kept tokens alone are replayed, and false alarms "
            "cannot be counted. For those, rescore a run with control=vanilla.",
            corpus.controlled,
        )
    write_document(out / configs.SUMMARY, {"command": "rescore", **corpus.describe(), **result})
    if settings.exits:
        print_curves(result["exit"])
        print(f"The curves are in {out / 'exits.png'}. For held-out figures: `calibrate splits=`.")
        return

    rows = []
    for cell in result["cells"]:
        cap = cell["length_baseline"] or {}
        saved = {"tokens_saved": cell["tokens_saved"], "length_cap": cap.get("cap")}
        saved["saved_by_the_cap"] = cap.get("tokens_saved")
        rows.append({key: cell[key] for key in (*_AXES, *_SHOWN)} | saved)
    print_table(rows)
    _print_savings(result["savings"])
    _print_policies(result)
    print(
        f"{result['n']} traces, {result['healthy']} healthy. An alarm is no verdict on correctness."
    )
    note_missing_entropy(corpus.has_entropy)
