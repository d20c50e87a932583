"""Carry an audit out, live or on stored outputs, and write what it found."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ecusum_fast.control.calibration.bounds import Promise
from ecusum_fast.evaluation.analysis.breakdown import groups_by
from ecusum_fast.evaluation.audit import advice, stored
from ecusum_fast.evaluation.audit.findings import figures, findings, noise
from ecusum_fast.evaluation.audit.live import LiveAudit, check_candidates
from ecusum_fast.evaluation.audit.page import write_page
from ecusum_fast.evaluation.audit.settings import REFERENCE, AuditSettings, candidate_jobs
from ecusum_fast.evaluation.audit.sides import Side
from ecusum_fast.evaluation.audit.verdicts import audit_order
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.jobs.executors import release_executor
from ecusum_fast.evaluation.jobs.held_out import AutoCalibration
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import write_document

logger = logging.getLogger(__name__)

NAME = "audit.json"
_OF_DIVERGENCE = "kl", "same_top", "intervals", "tokens", "n", "by_token", "hesitation", "why_not"


def _conclude(
    sides: list[Side],
    order: list[str],
    settings: AuditSettings,
    out: Path,
    groups: Mapping[str, str] | None,
    other_seed: Side | None = None,
    divergence: Callable[[str], dict[str, Any]] | None = None,
) -> dict[str, Any]:
    reference, *candidates = sides
    found, notes = [], []
    items = {reference.name: [item for item in order if item in reference.items]}
    for side in candidates:
        entry, items[side.name] = findings(reference, side, order, settings, groups)
        if divergence:
            measured = divergence(side.name)
            entry["kl"] = measured.get("kl")
            entry["divergence"] = {key: measured[key] for key in _OF_DIVERGENCE if key in measured}
        elif note := stored.overlap_note(reference, side):
            notes.append(note)
        found.append(entry)
    for side in sides:
        if side.ungraded:
            notes.append(
                f"{side.ungraded} samples of {side.name} could not be graded, and are left out."
            )
    own = figures(reference, items[reference.name])
    chosen = (advice.choose(found) or own)["name"]
    if (accuracy := own["accuracy"]["value"]) <= settings.margin:
        chosen = reference.name
        notes.append(
            f"{reference.name} gets only {accuracy:.1%} right, so no loss beyond the margin could "
            "show. Audit on easier problems."
        )
    shipped = next(side for side in sides if side.name == chosen)
    document = {
        "command": "audit",
        **settings.model_dump(include={"margin", "delta", "by"}),
        "reference": own,
        "candidates": found,
        "noise": noise(reference, other_seed),
        "notes": notes,
        "ship": advice.advice(shipped, items[chosen], out / folder.CALIBRATION),
    }
    document = write_document(out / NAME, document)
    write_page(document, sides, settings.max_traces, out)
    return document


def _claim(out: Path, settings: AuditSettings) -> None:
    folder.require_own(out, "audit")
    configs.write_config(out, {"command": "audit", **settings.model_dump(exclude={"candidates"})})


def audit_stored(settings: AuditSettings, seed: int, out: Path) -> dict[str, Any]:
    """Return `audit.json` of finished runs or files. `seed` gives the order of the items."""
    sides = stored.stored_sides(settings)
    groups = stored.stored_groups(settings.by, sides[0]) if settings.by else None
    with folder.sole_writer(out):
        _claim(out, settings)
        return _conclude(sides, audit_order(sides[0].items, seed), settings, out, groups)


def audit_live(
    reference: Job,
    settings: AuditSettings,
    out: Path,
    automatic: AutoCalibration | None = None,
    promise: Promise | None = None,
) -> dict[str, Any]:
    """Return `audit.json`. The same audit in the same folder goes on where it stopped.

    A control is calibrated on the reference, and the candidates run under its thresholds.
    """
    rows = {item.id: item.row for item in reference.items()}
    groups = groups_by(settings.by, rows) if settings.by else None
    check_candidates(candidate_jobs(reference, settings.candidates))
    with folder.sole_writer(out):
        _claim(out, settings)
        if automatic:
            reference = automatic.calibrated(reference, out / REFERENCE)
        candidates = candidate_jobs(reference, settings.candidates)
        audit = LiveAudit(reference, candidates, settings, out, promise)
        sides, other_seed = audit.decode()
        release_executor()
        return _conclude(sides, audit.order, settings, out, groups, other_seed, audit.divergence)
