"""Tell from a finished run whether its detector alarms far more often than `delta` allows."""

import logging
from collections.abc import Sequence

from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.evaluation.jobs.rates import item_values, rate_interval
from ecusum_fast.traces.schema import Outcome

logger = logging.getLogger(__name__)

FAR = 2  # times delta, which the whole of the rate's interval must exceed
_FEW = 10  # correct sequences, below which those that merely finished stand in


def warn_of_false_alarms(outcomes: Sequence[Outcome], vanilla: Sequence[Outcome], job: Job) -> None:
    """`vanilla` holds the same sequences without a policy, which alone tell the healthy ones.

    A controlled sequence equals its vanilla one up to its first alarm, so it alarms if that would.
    """
    alarmed = {(outcome.item_id, outcome.sample) for outcome in outcomes if outcome.alarms}
    kind, healthy = "correct", [o for o in vanilla if o.finished and o.correct]
    if len(healthy) < _FEW:
        kind, healthy = "finished", [o for o in vanilla if o.finished and not o.severe_loop]

    def alarms(outcome: Outcome) -> bool:
        return (outcome.item_id, outcome.sample) in alarmed

    if sum(map(alarms, healthy)) < 3:
        return
    rate = rate_interval(item_values([healthy], alarms), len(healthy))
    if rate["low"] > FAR * job.detector.delta:
        logger.warning(
            "%.0f%% of the %d sequences that are %s under vanilla raised an alarm, far above the "
            "false alarms that delta=%g stands for. Calibrate the threshold for this model, "
            "sampling and data: add calibration=auto, or use control=guard.",
            100 * rate["value"],
            len(healthy),
            kind,
            job.detector.delta,
        )
