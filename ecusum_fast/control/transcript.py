"""A transcript is one prompt's tokens so far, with their scores and all that befell them."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecusum_fast.control.loops import StaleStretch
from ecusum_fast.monitor.scores import ROW, SCORES, Scores
from ecusum_fast.policies.exits.probe import Probe
from ecusum_fast.tasks.reasoning.blocks import Blocks
from ecusum_fast.tasks.reasoning.markup import Markup
from ecusum_fast.traces.likeliest import Likeliest, forced_row
from ecusum_fast.traces.trace import EXIT, THINKING_BUDGET, FinishReason, Intervention, Trace

_CUSUM = ROW.index("cusum")  # Log E follows it.
_WIDTH = len(ROW) + 1  # A token's scores are followed by 1 if it was injected, and else by 0.


class Transcript:
    """Only its own controller changes it. A policy sees it as a `Progress`.

    `limit` is the most generated tokens that may stand, and `listed` the number of likeliest tokens
    that are kept for each of them. `has_plain` says that the plain scores are measured, and `key`
    is the sequence's own for its noise.
    """

    def __init__(
        self,
        prompt_ids: list[int],
        limit: int,
        markup: Markup,
        listed: int,
        has_plain: bool = False,
        key: int = 0,
    ) -> None:
        self.has_plain = has_plain
        self.key = key
        self.tokens = list(prompt_ids)
        self.prompt_length = len(prompt_ids)
        self.limit = limit
        self.listed = listed
        self.drawn_tokens = 0  # A cut does not lower this count, so a retry gets new noise.
        self.discarded_tokens = 0  # drawn by a server past a cut or the end, and never fed
        self.is_handed_over = False  # A second model is to go on from its kept tokens.
        self.resets: list[int] = []  # the cuts that set the CUSUM to 0, and that still stand
        self.alarms: list[int] = []
        self.interventions: list[Intervention] = []
        self.probes: list[Probe] = []  # those among the kept tokens
        self.probe_tokens = 0  # the cost of all probes, those in dropped text too
        self.exit_span: tuple[int, int] | None = None  # the tokens that an exit injected
        self.finish_reason: FinishReason | None = None
        self.error: str | None = None
        self.hidden_characters = 0  # at the end of the text, from a stop string on

        self._markup = markup
        self._injected_tokens = 0
        self._inherited_cost = 0
        self._scores = array("f")
        self._listings = array("f")  # rows of `Likeliest`, which may run ahead of the tokens
        self._entropy_sums = [0.0]  # of each prefix, as far as a policy has asked
        self._blocks: Blocks | None = None
        self._stretch: StaleStretch | None = None

    @property
    def kept(self) -> int:
        """Count the generated tokens that stand."""
        return len(self.tokens) - self.prompt_length

    @property
    def generated(self) -> list[int]:
        return self.tokens[self.prompt_length :]

    @property
    def cost(self) -> int:
        """Count every token that was drawn or injected, the probes' and the dropped ones too."""
        own = self.drawn_tokens + self.discarded_tokens + self._injected_tokens + self.probe_tokens
        return own + self._inherited_cost

    @property
    def attempt(self) -> int:
        """Count the backtracks that have set the detector back."""
        return sum(step.reset for step in self.interventions)

    @property
    def intervention_count(self) -> int:
        """Count the policy's interventions, which leaves out those of a budget or an exit."""
        return sum(step.action not in (THINKING_BUDGET, EXIT) for step in self.interventions)

    @property
    def last_probe_position(self) -> int:
        return self.probes[-1].position if self.probes else 0

    @property
    def blocks(self) -> Blocks:
        """Return the blocks of reasoning, which are looked for only once somebody asks."""
        if self._blocks is None:
            self._blocks = Blocks.of(self._markup, self.tokens, self.prompt_length)
        return self._blocks

    def stale_stretch(self) -> StaleStretch:
        """Return the stretch at the end of the reply that has said nothing new."""
        if self._stretch is None or self._stretch.since != self.blocks.since:
            self._stretch = StaleStretch(self.tokens, self.prompt_length, self.blocks.since)
        self._stretch.update()
        return self._stretch

    @property
    def entropies(self) -> Sequence[float]:
        return self._scores[::_WIDTH]

    def recent(self, count: int) -> tuple[list[int], Sequence[float]]:
        """Return the ids and the entropies of the last `count` kept tokens."""
        start = max(0, self.kept - count)
        return self.tokens[self.prompt_length + start :], self._scores[start * _WIDTH :: _WIDTH]

    def mean_entropy(self, last: int | None = None) -> float:
        count = self.kept if last is None else min(last, self.kept)
        sums = self._entropy_sums
        for entropy in self._scores[(len(sums) - 1) * _WIDTH :: _WIDTH]:
            sums.append(sums[-1] + entropy)
        return (sums[-1] - sums[-1 - count]) / max(count, 1)

    def running_sums(self) -> tuple[float, float]:
        """Return the CUSUM and log E, as the next token will find them."""
        cusum, log_e = self._scores[-_WIDTH:][_CUSUM : _CUSUM + 2] or (0.0, 0.0)
        return 0.0 if self.kept in self.resets else cusum, log_e

    def columns(self, start: int = 0) -> dict[str, Any]:
        """Return a copy of each score and of `forced`, from that generated token on."""
        table = np.array(self._scores[start * _WIDTH :], np.float32).reshape(-1, _WIDTH).T.copy()
        names = ROW if self.has_plain else SCORES
        return dict(zip(names, table, strict=False), forced=table[-1] != 0)

    def scores(self) -> Scores:
        """Return a copy of the kept tokens' scores, as a detector reads them."""
        return Scores(
            **self.columns(),
            resets=np.array(self.resets, np.int64),
            token_ids=np.array(self.generated, np.int64),
            prompt_ids=self.tokens[: self.prompt_length],
            attempt=self.attempt,
            key=self.key,
        )

    def likeliest(self, start: int, end: int) -> Likeliest:
        width = 1 + 2 * self.listed
        rows = np.array(self._listings[start * width : end * width], np.float32)
        return Likeliest.of(rows.reshape(-1, width))

    def list_likeliest(self, position: int, rows: ArrayLike) -> None:
        """Keep rows of `Likeliest` for the tokens from that position on, before those are fed."""
        del self._listings[position * (1 + 2 * self.listed) :]
        self._listings.frombytes(np.asarray(rows, np.float32).tobytes())

    def append(self, token: int, scores: Sequence[float]) -> None:
        """Append one drawn token."""
        self.tokens.append(token)
        self._scores.extend((*scores, 0.0))
        self.drawn_tokens += 1

    def extend(self, token_ids: list[int], scores: np.ndarray) -> None:
        """Append drawn tokens, whose scores are [tokens, ROW]."""
        table = np.zeros((len(token_ids), _WIDTH), np.float32)
        table[:, :-1] = scores
        self.tokens += token_ids
        self._scores.frombytes(table.tobytes())
        self.drawn_tokens += len(token_ids)

    def splice(self, step: Intervention, injected: list[int]) -> list[float]:
        """Cut at the step's position and inject those tokens. Return the scores that each gets."""
        kept = step.position
        self.interventions.append(step)
        del self.tokens[self.prompt_length + kept :]
        del self._scores[kept * _WIDTH :]
        del self._entropy_sums[kept + 1 :]
        self.resets = [place for place in self.resets if place <= kept] + [kept] * step.reset
        self.probes = [probe for probe in self.probes if probe.position <= kept]
        self._stretch = None
        if self._blocks:
            self._blocks.rewind(kept)
        if step.action == EXIT:
            self.exit_span = kept, kept + len(injected)
        elif self.exit_span and kept < self.exit_span[1]:
            self.exit_span = None

        scores = [0.0] * len(ROW)
        scores[_CUSUM : _CUSUM + 2] = self.running_sums()  # They move no statistic.
        self._injected_tokens += len(injected)
        if self.listed:
            self.list_likeliest(kept, [forced_row(token, self.listed) for token in injected])
        self.tokens += injected
        self._scores.extend([*scores, 1.0] * len(injected))
        return scores

    @property
    def rescue_tokens(self) -> int | None:
        """Return a second model's share of the cost, or None unless it has been handed over."""
        if self._inherited_cost:
            return self.cost - self._inherited_cost
        return 0 if self.is_handed_over else None

    def take_over(self, first: Trace) -> None:
        """Begin with what another model's trace has kept, and with its history.

        The noise starts afresh, so the tokens to come are those of a new request for the kept ones.
        """
        self.has_plain &= first.plain_entropy is not None
        table = np.column_stack([first.rows(), first.forced]).astype(np.float32)
        self.tokens += first.token_ids
        self._scores.frombytes(table.tobytes())
        if listed := first.likeliest:
            self.list_likeliest(0, listed.rows())
        self.alarms, self.interventions = list(first.alarms), list(first.interventions)
        self.resets, self.probes = first.resets, list(first.probes)
        self._inherited_cost = first.generated_tokens

    def add_probe(self, probe: Probe) -> None:
        self.probes.append(probe)
        self.probe_tokens += probe.cost

    def finish(self, reason: FinishReason, hidden_characters: int = 0) -> None:
        self.finish_reason = reason
        self.hidden_characters = hidden_characters

    def fail(self, error: str) -> None:
        self.finish_reason = "error"
        self.error = error
