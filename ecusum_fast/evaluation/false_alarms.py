"""Tell from a finished run whether its detector alarms far more often than `delta` allows."""

import logging
from collections.abc import Sequence

from ecusum_fast.evaluation.job import Job
from ecusum_fast.evaluation.rates import item_values, rate_interval
from ecusum_fast.traces.schema import Outcome

logger = logging.getLogger(__name__)

FAR = 2  # times delta, which the whole of the rate's interval must exceed
_FEW = 10  # correct sequences, below which those that merely finished stand in


def warn_of_false_alarms(outcomes: Sequence[Outcome], job: Job) -> None:
    """A sequence that finished after an intervention may be a loop that was mended. So in a
    controlled run only the correct ones count, and even they overstate the rate a little."""
    kind, healthy = "correct", [o for o in outcomes if o.finished and o.correct]
    controlled = any(outcome.intervention_count for outcome in outcomes)
    if len(healthy) < _FEW and not controlled:
        kind, healthy = "finished", [o for o in outcomes if o.finished and not o.severe_loop]
    if not healthy:
        return
    rate = rate_interval(item_values([healthy], lambda o: bool(o.alarms)), len(healthy))
    if rate["low"] > FAR * job.detector.delta and sum(bool(o.alarms) for o in healthy) >= 3:
        logger.warning(
            "%.0f%% of the %d %s sequences raised an alarm, far above the false alarms that "
            "delta=%g stands for. Calibrate the threshold for this model, sampling and data: add "
            "calibration=auto, or use control=guard.",
            100 * rate["value"],
            len(healthy),
            kind,
            job.detector.delta,
        )
