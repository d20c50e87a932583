"""What control knows of a sequence, beside its tokens."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ecusum_fast.control.loops import StaleStretch
from ecusum_fast.exits import Probe
from ecusum_fast.kernels.decode_step.layout import SCORES
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.monitor.scores import Scores
from ecusum_fast.monitor.watch import Watch
from ecusum_fast.policies import Action, Policy
from ecusum_fast.reasoning.blocks import Blocks
from ecusum_fast.reasoning.markup import Markup
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import WIDTH, Request, Sequence
from ecusum_fast.traces.trace import EXIT, THINKING_BUDGET, FinishReason, Intervention, Trace


class Rules(Protocol):
    """What the engine asks of a sequence's controller."""

    recipe: Recipe
    markup: Markup
    ending_ids: frozenset[int]
    alarm_bit: int

    def accept(self, sequence: "Controlled", record: list[float]) -> bool: ...

    def accept_probed(self, sequence: "Controlled", row: list[float]) -> bool: ...

    def settled(self, sequence: "Controlled") -> int: ...

    def finish(self, sequence: "Controlled") -> Trace: ...


@dataclass
class Probing:
    """A probe under way."""

    guess: list[int]  # of its next tokens
    logprob: list[float] = field(default_factory=list)


class Controlled(Sequence):
    """Drawn tokens may be appended without its controller while they leave it shorter than
    `plain_until`, none is an ending id or one that it is `wary` of, and `alarming` stays."""

    controller: Rules  # the one that started it
    policy: Policy  # the recipe's, as it applies to this prompt
    probing: Probing  # while `fork` is set

    def __init__(self, request: Request, settings: RowSettings, limit: int) -> None:
        super().__init__(request, settings, limit)
        self.plain_until = 0
        self.wary: Callable[[int], bool] | None = None
        self.alarming = False
        self.watch: Watch | None = None  # for a detector that the kernel does not compute

        self.due: Action | None = None  # an ending that lets the reply run, for now
        self.answering = False
        self.box_from: int | None = None  # a box that is closed after this position ends it

        self.probed = False  # whether it gets probes
        self.takes_box = True  # whether a probe's box may stand as its reply
        self.probes: list[Probe] = []  # those that stand
        self.probe_tokens = 0
        self.boxed = False  # known to have written a box
        self.exited: tuple[int, int] | None = None  # the kept tokens before and after the ending

        self.reused = 0
        self.alarms: list[int] = []
        self.interventions: list[Intervention] = []
        self.finish_reason: FinishReason | None = None
        self.error: str | None = None
        self.overhang = 0  # characters of the text from a stop string on
        self.settled = self.settles_at = 0  # tokens known to stay, and when to look for more

        self._entropy_sums = [0.0]  # of each prefix, as far as a policy has asked
        self._blocks: Blocks | None = None
        self._stretch: StaleStretch | None = None

    @property
    def intervention_count(self) -> int:
        """The policy's own."""
        return sum(step.action not in (THINKING_BUDGET, EXIT) for step in self.interventions)

    @property
    def last_probed(self) -> int:
        return self.probes[-1].position if self.probes else 0

    @property
    def exit_position(self) -> int | None:
        return self.exited[0] if self.exited else None

    @property
    def blocks(self) -> Blocks:
        if self._blocks is None:
            self._blocks = Blocks.of(self.controller.markup, self.tokens, self.prompt_length)
        return self._blocks

    def stale_stretch(self) -> StaleStretch:
        """Of the reply that it is writing."""
        if self._stretch is None or self._stretch.since != self.blocks.since:
            self._stretch = StaleStretch(self.tokens, self.prompt_length, self.blocks.since)
        self._stretch.update()
        return self._stretch

    def mean_entropy(self, last: int | None = None) -> float:
        count, sums = self.kept if last is None else min(last, self.kept), self._entropy_sums
        for entropy in self.scores[(len(sums) - 1) * WIDTH :: WIDTH]:
            sums.append(sums[-1] + entropy)
        return (sums[-1] - sums[-1 - count]) / max(count, 1)

    def monitored(self) -> Scores:
        """A copy of the kept tokens' scores, as a detector reads them."""
        table = self.table()
        columns: dict[str, Any] = dict(zip(SCORES, table, strict=False))
        resets, tokens = np.array(self.resets, np.int64), np.array(self.generated, np.int64)
        return Scores(**columns, forced=table[-1] != 0, resets=resets, token_ids=tokens)

    def append(self, token: int, scores: list[float], forced: bool = False) -> None:
        super().append(token, scores, forced)
        if self.watch:
            self.watch.append(token, scores, forced)

    def truncate(self, kept: int, reset: bool = False) -> None:
        super().truncate(kept, reset)
        del self._entropy_sums[kept + 1 :]
        self._stretch, self.settles_at, self.boxed = None, 0, False
        self.probes = [probe for probe in self.probes if probe.position <= kept]
        if self.exited and kept < self.exited[1]:
            self.exited = None
        if self._blocks:
            self._blocks.rewind(kept)
        if self.watch:
            self.watch.rewind(kept, self.resets)

    def fail(self, reason: str) -> None:
        if self.fork:
            self.rejoin()
        self.finish_reason, self.error = "error", reason
