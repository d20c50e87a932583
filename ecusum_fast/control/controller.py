"""What happens to a sequence after each drawn token: append, intervene or finish."""

import hashlib
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ecusum_fast.control.budget import ThinkingBudget
from ecusum_fast.control.editing import Editor
from ecusum_fast.control.endings import Endings, asks_for_box
from ecusum_fast.control.probing import Prober
from ecusum_fast.control.recording import trace_of
from ecusum_fast.control.settling import Settler
from ecusum_fast.control.state import Controlled
from ecusum_fast.control.stops import StopStrings
from ecusum_fast.errors import UsageError
from ecusum_fast.grading.extraction import last_box
from ecusum_fast.kernels.decode_step.layout import FAILED, SCORES
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.monitor.watch import Watch, kernel_bit
from ecusum_fast.policies import Action
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling
from ecusum_fast.traces.trace import Trace

logger = logging.getLogger(__name__)

_SNAPSHOT_GAP = 64
BROKEN_LOGITS = (
    "the logits held NaN or infinity. If the precision is fp16 or nf4, the model has probably "
    "overflowed FP16: try precision=bf16."
)


def noise_key(seed: int, item_id: str, sample: int) -> int:
    """The 64-bit Philox key of a sequence. Nothing about the batch enters it."""
    name = f"{seed}:{sample}:{item_id}".encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(name, digest_size=8).digest(), "little")


def row_settings(sampling: Sampling) -> RowSettings:
    penalties = {f"{kind}_penalty" for kind in ("presence", "frequency", "repetition")}
    cuts = {"temperature", "min_p", "top_k", "top_p"}
    return RowSettings(**sampling.model_dump(include=cuts | penalties))


def _any_of(*tests: Callable[[int], bool] | None) -> Callable[[int], bool] | None:
    given = [test for test in tests if test]
    if len(given) < 2:
        return given[0] if given else None
    return lambda token: any(test(token) for test in given)


class Controller:
    """Applies one recipe. It changes sequences only; pages and the device are not its concern."""

    has_said_so = False  # that some prompts get no probes

    def __init__(self, recipe: Recipe, vocabulary: Vocabulary, max_positions: int) -> None:
        sampling, detector = recipe.sampling, recipe.detector
        vocabulary = vocabulary.skipping(sampling.skip_special_tokens)
        self.recipe, self.vocabulary, self.max_positions = recipe, vocabulary, max_positions
        if max(sampling.stop_token_ids, default=0) >= vocabulary.size:
            raise UsageError(f"stop_token_ids: token ids run from 0 to {vocabulary.size - 1}")
        self._eos_ids = frozenset() if sampling.ignore_eos else vocabulary.eos_ids
        self.ending_ids = self._eos_ids | {FAILED, *sampling.stop_token_ids}
        self.stop_strings = StopStrings(sampling, vocabulary) if sampling.stop else None
        self.alarm_bit = kernel_bit(detector)
        self._watches_tokens = recipe.policy.watches_tokens
        self._policies = [recipe.policy.for_prompt(asks) for asks in (False, True)]
        self.markup = vocabulary.markup(recipe.reasoning.tags)
        self._editor = editor = Editor(recipe, vocabulary)
        self._endings, self._budget = Endings(vocabulary, editor), None
        if (tokens := recipe.reasoning.budget) is not None:
            self._budget = ThinkingBudget(tokens, self.markup, vocabulary, editor)
        self._prober = None
        if recipe.exit.probes:
            self._prober = Prober(recipe.exit, self.markup, vocabulary, editor)
        self._settler = Settler(detector, vocabulary, self._endings, self._budget)
        self._settings = replace(
            row_settings(sampling),
            penalty=recipe.policy.initial_penalty * editor.penalises,
            monitored=recipe.monitor,
            mu0=detector.mu0,
            lambda_=detector.lambda_,
            tau=detector.threshold,
            log_e_limit=detector.threshold,
            **recipe.score.model_dump(),
        )

    def limit(self, prompt_length: int) -> int:
        return min(self.recipe.sampling.max_new_tokens, self.max_positions - prompt_length)

    def start(self, request: Request) -> Controlled:
        """The new sequence may be finished already: by a bad prompt, or by its vanilla trace."""
        prompt = request.prompt_ids
        key = noise_key(self.recipe.seed, request.item_id, request.sample)
        sequence = Controlled(request, replace(self._settings, key=key), self.limit(len(prompt)))
        sequence.controller, sequence.listed = self, self.recipe.sampling.logprobs
        if request.reading and not request.reading.decodes and len(prompt) <= self.max_positions:
            sequence.limit = 0
            return sequence
        self._fit_to_prompt(sequence)
        sequence.snapshot_gap = self._snapshot_gap(sequence)
        if not prompt:
            sequence.fail("the prompt is empty")
        elif sequence.limit < 1:
            sequence.fail(
                f"the prompt is too long: {len(prompt):,} tokens or more leave no room in the "
                f"model's {self.max_positions:,} positions"
            )
        else:
            if self.recipe.monitor and not self.alarm_bit:
                sequence.watch = Watch(self.recipe.detector, sequence.limit)
            intervened = self._look(sequence)  # A budget of 0 may act before the first token.
            if request.vanilla is not None and not (intervened or sequence.finish_reason):
                self._follow(sequence, request.vanilla)
        return sequence

    def accept(self, sequence: Controlled, record: list[float]) -> bool:
        """Take one row of the decode step's record. True if control acted, or began a probe."""
        token = int(record[0])
        if not sequence.limit:  # Its prompt was all that was wanted.
            sequence.finish_reason = "length"
            return False
        if token == FAILED:
            sequence.fail(BROKEN_LOGITS)
            return False
        sequence.draws += 1
        sequence.append(token, record[1:-1])
        watch = sequence.watch
        alarming = watch.alarming() if watch else bool(int(record[-1]) & self.alarm_bit)
        onset, sequence.alarming = alarming and not sequence.alarming, alarming
        if onset:
            sequence.alarms.append(sequence.kept - 1)
        if token in self._eos_ids:
            if self._asks_for_reply(sequence):
                self._look(sequence)
                return True
            sequence.finish_reason = "eos"
            return False
        if token in self.recipe.sampling.stop_token_ids:  # Like a stop string, it is no text.
            decode, generated = self.vocabulary.decode, sequence.generated
            sequence.overhang = max(0, len(decode(generated)) - len(decode(generated[:-1])))
            sequence.finish_reason = "stop"
            return False
        if self.stop_strings:
            overhang = self.stop_strings.overhang(sequence)
            if overhang is not None:
                sequence.finish_reason, sequence.overhang = "stop", overhang
                return False
        if sequence.box_from is not None:
            answer = self.vocabulary.decode(sequence.tokens[sequence.box_from :])
            if last_box(answer) is not None:
                sequence.finish_reason = "stop"
                return False

        action = None
        if not (sequence.answering or sequence.due):
            if onset:
                action = self._on_alarm(sequence)
            if action is None and self._watches_tokens:
                action = sequence.policy.on_token(sequence)
        intervened = action is not None and self._act(sequence, action)
        if intervened or sequence.due or self._budget:
            intervened |= self._look(sequence)
        if sequence.kept >= sequence.limit and not sequence.finish_reason:
            sequence.finish_reason = "length"
        if intervened or sequence.finish_reason or not (self._prober and sequence.probed):
            return intervened
        return self._prober.begin(sequence)

    def accept_probed(self, sequence: Controlled, row: list[float]) -> bool:
        """Take a probe's token and its log-probability. True if the probe is over."""
        if over := bool(self._prober and self._prober.accept(sequence, int(row[0]), row[1])):
            self._look(sequence)
        return over

    def settled(self, sequence: Controlled) -> int:
        """How many of the generated tokens no intervention can drop any more."""
        if sequence.fork or not sequence.limit:
            return sequence.settled
        unsettled = self._prober.unsettled(sequence) if self._prober else 0
        return self._settler.settled(sequence, unsettled)

    def finish(self, sequence: Controlled) -> Trace:
        return trace_of(sequence, self.vocabulary)

    def _fit_to_prompt(self, sequence: Controlled) -> None:
        """The policy's ending and the probes may depend on whether a box is asked for."""
        (plain, boxed), prober, asks = self._policies, self._prober, True
        if prober or plain is not boxed:
            question = self.markup.turns.question(self.markup.spelled(sequence.request.prompt_ids))
            asks = asks_for_box(question)
        sequence.policy = boxed if asks else plain
        if prober:
            prober.fit_to_prompt(sequence, asks)
        if self.recipe.exit.exits and not (asks or sequence.probed or self.has_said_so):
            self.has_said_so = True
            logger.warning(
                "a prompt asks for no short answer in a box, so it gets no probes, and the %s "
                "acts alone. To probe it and end it with a box, set exit.prompts=all and "
                "exit.ending=answer.",
                "guard" if sequence.policy.name == "guard" else "policy",
            )

    def _snapshot_gap(self, sequence: Controlled) -> int:
        """A place that takes several tokens to show sends each probe a little way back."""
        if self._prober and sequence.probed and self._prober.places.reach > 1:
            return _SNAPSHOT_GAP // 4
        cuts = sequence.policy.cuts_left(sequence)
        return _SNAPSHOT_GAP if cuts is None or cuts or self._budget else 0

    def _on_alarm(self, sequence: Controlled) -> Action | None:
        policy = sequence.policy
        action = policy.on_alarm(sequence)
        if action is None or action.restart or policy.rewind == "fixed":
            return action
        kept = int(self.recipe.detector.change_point(sequence.monitored()))
        return replace(action, backtrack=max(0, sequence.kept - kept))

    def _act(self, sequence: Controlled, action: Action, floor: int = 0) -> bool:
        act = self._endings.begin if action.ending else self._editor.apply
        return act(sequence, action, floor)

    def _asks_for_reply(self, sequence: Controlled) -> bool:
        """At an EOS. True if the policy put something in its place."""
        if sequence.answering or not sequence.blocks.is_open():
            return False
        action = sequence.policy.on_no_reply(sequence)
        return action is not None and self._act(
            sequence, replace(action, backtrack=1), sequence.kept - 1
        )

    def _look(self, sequence: Controlled) -> bool:
        """Keep the budget and a due ending, and plan the next look. True if either acted."""
        budget, endings, intervened = self._budget, self._endings, False
        if budget and not sequence.finish_reason:
            intervened = budget.enforce(sequence)
        if sequence.due and not sequence.finish_reason:
            intervened |= endings.follow_up(sequence, sequence.due)

        limit, due = sequence.limit, sequence.due
        if sequence.answering:
            plain = 0
        else:
            plain = endings.next_look(sequence, due) if due else sequence.policy.watches_from(limit)
        plain = min(plain, limit, budget.runs_out_at(sequence) if budget else limit)
        places = self._prober.places if self._prober and sequence.probed else None
        if places:
            plain = min(plain, places.next_look(sequence))
        sequence.plain_until = sequence.prompt_length + plain
        # These tokens may complete a stop string, a tag where that matters, or a place.
        sequence.wary = _any_of(
            self.stop_strings.may_end if self.stop_strings else None,
            self.markup.may_end if budget or due else None,
            places.may_show if places else None,
        )
        return intervened

    def _follow(self, sequence: Controlled, vanilla: Trace) -> None:
        """Take the vanilla run's tokens up to the first intervention, as if they were drawn now."""
        detector = self.recipe.detector
        scores = replay(
            vanilla.token_ids, vanilla.entropy, score=self.recipe.score, detector=detector
        )
        threshold = np.float32(detector.threshold if self.recipe.monitor else math.inf)
        bit = self.alarm_bit  # Without one, `accept` asks the sequence's watch.
        alarms = (detector.statistic(scores) >= threshold) * bit if bit else np.zeros(len(scores))
        monitored = [getattr(scores, name) * self.recipe.monitor for name in SCORES[2:]]
        columns: Any = vanilla.token_ids, vanilla.entropy, vanilla.logprob, *monitored, alarms
        if listed := vanilla.likeliest:
            sequence.list_ahead(listed.rows())
        recorded = {probe.position: probe for probe in vanilla.probes}
        for record in np.column_stack(columns).tolist():
            sequence.reused += 1
            changed = self.accept(sequence, record)
            if sequence.fork and (probe := recorded.get(sequence.fork - sequence.prompt_length)):
                rows = zip(probe.token_ids or (), probe.logprob, strict=False)
                if any(self.accept_probed(sequence, list(row)) for row in rows):
                    sequence.reused, changed = sequence.reused + probe.cost, bool(sequence.exited)
            if changed or sequence.finish_reason:
                break
