"""The alarm beside the probes, which takes the runaways that they leave."""

from collections.abc import Sequence

from ecusum_fast.calibration.exits.recorded import Recorded
from ecusum_fast.calibration.fitting import Fitting, fit
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, ECusum, Redundancy
from ecusum_fast.monitor.quality import NEVER
from ecusum_fast.monitor.rescoring import Replays


class Alarm:
    """It is that of `control=commit`, unless another detector than the default one is given."""

    def __init__(self, detector: Detector | None = None) -> None:
        if detector is None or type(detector) is ECusum:
            detector = Redundancy(delta=0.01)
        self.detector, self._replays = detector, Replays()

    def fit(self, traces: Sequence[Recorded]) -> Detector | None:
        """None if too few of them are healthy."""
        try:
            scored = [trace.scored for trace in traces if trace.scored]
            return fit(scored, self.detector, Fitting(), self._replays).detector
        except UsageError:
            return None

    def tokens_before(self, fitted: Detector, trace: Recorded) -> int | None:
        first = self._replays.first_alarm(fitted, trace.scored.scores) if trace.scored else NEVER
        return None if first == NEVER else first + 1
