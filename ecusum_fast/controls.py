"""`control=`: one name for a policy, its detector and the way that it is calibrated."""

import logging
from dataclasses import dataclass

from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.monitor.calibration import Fitting, fit, healthy_needed
from ecusum_fast.monitor.detectors import Detector, ECusum, Redundancy
from ecusum_fast.monitor.quality import Labelled
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.policies import ECusumPolicy, Guard, Policy, Vanilla
from ecusum_fast.settings import Score
from ecusum_fast.traces.trace import FINISHED, Trace

logger = logging.getLogger(__name__)

AUTO = "auto"


@dataclass(frozen=True)
class Control:
    policy: Policy
    detector: Detector
    calibrates: bool = False  # if it can; otherwise its threshold is a guess


CONTROLS = {
    "vanilla": Control(Vanilla(), ECusum()),
    "paper": Control(ECusumPolicy(), ECusum()),
    "guard": Control(Guard(), Redundancy(), calibrates=True),
}


def named_control(name: str) -> Control:
    if name not in CONTROLS:
        raise unknown("control", name, CONTROLS)
    return CONTROLS[name]


class CannotCalibrate(UsageError):
    """There are too few other items, or too few healthy traces of them."""


def fitted_on(traces: list[Trace], detector: Detector, score: Score) -> Detector:
    """For ungraded traces, so every one that finished is healthy."""
    healthy = [
        Labelled(
            t.item_id, replay(t.token_ids, t.entropy, logprob=t.logprob, score=score), True, False
        )
        for t in traces
        if t.finish_reason in FINISHED
    ]
    if len(healthy) < (needed := healthy_needed(detector)):
        raise CannotCalibrate(
            f"calibration needs at least {needed} finished traces, and {len(healthy)} of "
            f"{len(traces)} are. Give more calibration_prompts, or raise max_new_tokens."
        )
    return fit(healthy, detector, Fitting()).detector


def guessed(detector: Detector, max_new_tokens: int, reason: CannotCalibrate) -> Detector:
    detector = detector.guessed(max_new_tokens)
    logger.warning(
        "not calibrated, so tau=%.4g promises no false-alarm rate: %s", detector.threshold, reason
    )
    return detector
