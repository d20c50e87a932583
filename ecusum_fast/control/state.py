"""What control knows of a sequence, beside its tokens."""

from typing import Protocol

from ecusum_fast.control.stops import StopStrings
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.monitor.watch import Watch
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import WIDTH, Request, Sequence
from ecusum_fast.traces.trace import FinishReason, Intervention, Trace


class Rules(Protocol):
    """What the engine asks of a sequence's controller."""

    recipe: Recipe
    ending_ids: frozenset[int]
    alarm_bit: int
    stop_strings: StopStrings | None

    def accept(self, sequence: "Controlled", record: list[float]) -> bool: ...

    def settled(self, sequence: "Controlled") -> int: ...

    def finish(self, sequence: "Controlled") -> Trace: ...


class Controlled(Sequence):
    controller: Rules  # the one that started it

    def __init__(self, request: Request, settings: RowSettings, limit: int) -> None:
        super().__init__(request, settings, limit)
        self._entropy_sums = [0.0]  # of each prefix, as far as a policy has asked
        self.reused = 0
        self.alarming = False
        self.watch: Watch | None = None  # for a detector that the kernel does not compute
        self.answering = False
        self.plain_until = 0  # While it has fewer tokens, no limit and no `on_token` can act.
        self.box_from: int | None = None  # a box that is closed after this position ends it
        self.alarms: list[int] = []
        self.interventions: list[Intervention] = []
        self.finish_reason: FinishReason | None = None
        self.error: str | None = None
        self.overhang = 0  # characters of the text from a stop string on

    @property
    def intervention_count(self) -> int:
        return len(self.interventions)

    def mean_entropy(self, last: int | None = None) -> float:
        count, sums = self.kept if last is None else min(last, self.kept), self._entropy_sums
        for entropy in self.scores[(len(sums) - 1) * WIDTH :: WIDTH]:
            sums.append(sums[-1] + entropy)
        return (sums[-1] - sums[-1 - count]) / max(count, 1)

    def append(self, token: int, scores: list[float], forced: bool = False) -> None:
        super().append(token, scores, forced)
        if self.watch:
            self.watch.append(token, scores, forced)

    def truncate(self, kept: int, reset: bool = False) -> None:
        super().truncate(kept, reset)
        del self._entropy_sums[kept + 1 :]
        if self.watch:
            self.watch.rewind(kept, self.resets)

    def fail(self, reason: str) -> None:
        self.finish_reason, self.error = "error", reason
