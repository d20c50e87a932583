"""What happens to a sequence after each drawn token: append, intervene or finish."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ecusum_fast.control.budget import ThinkingBudget
from ecusum_fast.control.editing import Editor
from ecusum_fast.control.endings import Endings, asks_for_box
from ecusum_fast.control.recording import trace_of
from ecusum_fast.control.settling import Settler
from ecusum_fast.control.state import Controlled
from ecusum_fast.control.stops import StopStrings
from ecusum_fast.grading.extraction import last_box
from ecusum_fast.kernels.decode_step.layout import FAILED, SCORES
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.monitor.watch import Watch, kernel_bit
from ecusum_fast.policies import Action, Policy
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.traces.trace import Trace

_BROKEN_LOGITS = (
    "the logits held NaN or infinity. If the precision is fp16 or nf4, the model has probably "
    "overflowed FP16: try precision=bf16."
)


def noise_key(seed: int, item_id: str, sample: int) -> int:
    """The 64-bit Philox key of a sequence. Nothing about the batch enters it."""
    name = f"{seed}:{sample}:{item_id}".encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(name, digest_size=8).digest(), "little")


class Controller:
    """Applies one recipe. It changes sequences only; pages and the device are not its concern."""

    def __init__(self, recipe: Recipe, vocabulary: Vocabulary, max_positions: int) -> None:
        self.recipe, self.vocabulary, self.max_positions = recipe, vocabulary, max_positions
        sampling, detector = recipe.sampling, recipe.detector
        self._eos_ids = frozenset() if sampling.ignore_eos else vocabulary.eos_ids
        self.ending_ids = self._eos_ids | {FAILED}
        self.stop_strings = StopStrings(sampling.stop, vocabulary) if sampling.stop else None
        self.alarm_bit = kernel_bit(detector)
        self._watches_tokens = recipe.policy.watches_tokens
        self._policies = [recipe.policy.for_prompt(asks) for asks in (False, True)]
        self.markup = vocabulary.markup(recipe.reasoning.tags)
        self._editor = editor = Editor(recipe, vocabulary)
        self._endings, self._budget = Endings(recipe.rules, vocabulary, editor), None
        if (tokens := recipe.reasoning.budget) is not None:
            self._budget = ThinkingBudget(tokens, self.markup, vocabulary, editor)
        self._settler = Settler(detector, vocabulary, self._endings, self._budget)
        self._settings = RowSettings(
            temperature=sampling.temperature,
            min_p=sampling.min_p,
            top_k=sampling.top_k,
            top_p=sampling.top_p,
            presence_penalty=sampling.presence_penalty,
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
        sequence.controller, sequence.policy = self, self._policy_for(prompt)
        if not prompt:
            sequence.fail("the prompt is empty")
        elif sequence.limit < 1:
            sequence.fail(
                f"the prompt is too long: {len(prompt):,} tokens leave no room in the model's "
                f"{self.max_positions:,} positions"
            )
        else:
            if self.recipe.monitor and not self.alarm_bit:
                sequence.watch = Watch(self.recipe.detector, sequence.limit)
            intervened = self._look(sequence)  # A budget of 0 may act before the first token.
            if request.vanilla is not None and not (intervened or sequence.finish_reason):
                self._follow(sequence, request.vanilla)
        return sequence

    def accept(self, sequence: Controlled, record: list[float]) -> bool:
        """Take one row of the decode step's record. True if control intervened."""
        token = int(record[0])
        if token == FAILED:
            sequence.fail(_BROKEN_LOGITS)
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
        if self.stop_strings:
            overhang = self.stop_strings.overhang(sequence.tokens, sequence.prompt_length)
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
        return intervened

    def settled(self, sequence: Controlled) -> int:
        """How many of the generated tokens no intervention can drop any more."""
        return self._settler.settled(sequence)

    def finish(self, sequence: Controlled) -> Trace:
        return trace_of(sequence, self.vocabulary)

    def _policy_for(self, prompt: list[int]) -> Policy:
        plain, boxed = self._policies
        if plain is boxed or self.recipe.rules < 3:
            return boxed
        question = self.markup.turns.question(self.markup.spelled(prompt))
        return boxed if asks_for_box(question) else plain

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
        if self.recipe.rules < 3 or sequence.answering or not sequence.blocks.is_open():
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
        sequence.plain_until = sequence.prompt_length + plain
        sequence.wary = self._wary(of_tags=bool(budget or due))
        return intervened

    def _wary(self, of_tags: bool) -> Callable[[int], bool] | None:
        """Which tokens may complete a stop string, or a tag where that matters."""
        stops, tags = self.stop_strings.may_end if self.stop_strings else None, self.markup.may_end
        if not of_tags:
            return stops
        return (lambda token: tags(token) or stops(token)) if stops else tags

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
        for record in np.column_stack(columns).tolist():
            sequence.reused += 1
            if self.accept(sequence, record) or sequence.finish_reason:
                break
