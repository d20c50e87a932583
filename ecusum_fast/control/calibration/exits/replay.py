"""Rules of exit on recorded traces: each trace's harm, and its ending under any threshold."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

from ecusum_fast.control.calibration import rank
from ecusum_fast.control.calibration.exits.recorded import Ending, Recorded
from ecusum_fast.control.calibration.fitting import Fitting, fit
from ecusum_fast.control.named import named_control
from ecusum_fast.errors import CannotCalibrate, UsageError
from ecusum_fast.monitor.detectors import Detector, ECusum
from ecusum_fast.monitor.quality import NEVER
from ecusum_fast.monitor.rescoring import Replays
from ecusum_fast.policies.exits.settings import Exit

LOWEST = -1e30  # It stands for a threshold of -inf, which no file or setting can hold.


def require_items(count: int, delta: float) -> None:
    if count < (needed := rank.traces_needed(delta)):
        allowed = f", or set exit.delta={rank.smallest_delta(count):g}, the least that these allow"
        raise CannotCalibrate(
            f"too few items: exit.delta={delta:g} needs at least {needed}, and there are {count}. "
            f"Record more{allowed * (count > 1)}."
        )


def threshold(harms: Sequence[Sequence[float]], delta: float) -> float:
    """`harms` has a list for each item."""
    require_items(len(harms), delta)
    return max(rank.rank_over_items(harms, delta), LOWEST)


class Alarm:
    """It is that of `control=commit`, unless another detector than the default one is given."""

    def __init__(self, detector: Detector | None = None) -> None:
        if detector is None or type(detector) is ECusum:
            detector = named_control("commit").detector
        self.detector, self._replays = detector, Replays()

    def fit(self, traces: Sequence[Recorded]) -> Detector | None:
        """Fit the alarm, or return None if too few of the traces are healthy."""
        try:
            scored = [trace.scored for trace in traces if trace.scored]
            return fit(scored, self.detector, Fitting(), self._replays).detector
        except UsageError:
            return None

    def tokens_before(self, fitted: Detector, trace: Recorded) -> int | None:
        first = self._replays.first_alarm(fitted, trace.scored.scores) if trace.scored else NEVER
        return None if first == NEVER else first + 1


class Replay:
    """A trace's harm is the highest statistic at which an exit would change its answer."""

    def __init__(self, traces: Sequence[Recorded], settings: Exit) -> None:
        self.traces, self._write_up = traces, settings.ending == "write_up"
        self.taken = [trace.thinned(settings.gap) for trace in traces]
        self._values = [settings.values(trace.probes) for trace in self.taken]
        self._highest = [list(accumulate(values, max)) for values in self._values]

    @cached_property
    def harms(self) -> list[float]:
        return list(map(self._harm, range(len(self.traces))))

    def harms_by_item(self, indices: Sequence[int] | None = None) -> list[list[float]]:
        chosen = range(len(self.traces)) if indices is None else indices
        return rank.grouped(
            (self.traces[i].item_id for i in chosen), (self.harms[i] for i in chosen)
        )

    def fit(self, delta: float, indices: Sequence[int] | None = None) -> float:
        return threshold(self.harms_by_item(indices), delta)

    def ending(self, index: int, tau: float, alarm: int | None = None) -> Ending:
        """An alarm in the reasoning, after that many tokens, ends it unless a probe has."""
        trace, taken = self.traces[index], self.taken[index]
        first = bisect_right(self._highest[index], tau)
        position = taken.probes[first].position if first < len(taken.probes) else math.inf
        if alarm is not None and alarm <= min(position, trace.reasoning_end):
            return trace.stopped_at(alarm, taken.probes, self._write_up)
        if position == math.inf:
            return taken.whole()
        return taken.stopped_at(int(position), taken.probes, self._write_up)

    def endings(self, tau: float) -> list[Ending]:
        return [self.ending(index, tau) for index in range(len(self.traces))]

    def _harm(self, index: int) -> float:
        """Search from the highest confidence down, since comparing two answers is slow."""
        trace, values = self.taken[index], self._values[index]
        ranked = sorted(zip(values, trace.probes, strict=True), key=lambda pair: -pair[0])
        return next((v for v, p in ranked if trace.final.is_changed_by(p.answer)), -math.inf)


class BudgetReplay(Replay):
    """A thinking budget, whose threshold is its last token. It pays for no probe, and is given the
    answer of the last one before it, which is hard on it where probes are far apart."""

    def fit(self, delta: float, indices: Sequence[int] | None = None) -> float:
        """-1 is a budget of no tokens."""
        return max(super().fit(delta, indices), -1)

    def ending(self, index: int, tau: float, alarm: int | None = None) -> Ending:
        trace, budget = self.traces[index], int(tau) + 1
        if budget >= trace.reasoning_end:
            return trace.whole(probed=False)
        return trace.stopped_at(budget, (), self._write_up)

    def _harm(self, index: int) -> float:
        trace = self.traces[index]
        safe_from = trace.reasoning_end
        for probe in reversed(trace.probes):
            if trace.final.is_changed_by(probe.answer):
                break
            safe_from = min(safe_from, probe.position)
        return -math.inf if trace.final.answer is None else safe_from - 1


def figures(traces: Sequence[Recorded], endings: Sequence[Ending]) -> dict[str, Any]:
    """Return shares of all tokens and all traces. The change in accuracy needs gold answers."""
    count, tokens = len(traces), max(1, sum(trace.tokens for trace in traces))
    gain = None
    if all(trace.correct is not None for trace in traces):
        gain = (
            sum(bool(e.correct) for e in endings) - sum(bool(t.correct) for t in traces)
        ) / count
    return {
        "tokens_saved": 1 - sum(ending.tokens for ending in endings) / tokens,
        "answers_changed": sum(ending.changed for ending in endings) / count,
        "accuracy_change": gain,
        "exited": sum(ending.position is not None for ending in endings) / count,
        "probe_share": sum(ending.probe_tokens for ending in endings) / tokens,
    }
