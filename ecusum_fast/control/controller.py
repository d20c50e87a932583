"""What happens to a sequence after each drawn token: append, intervene or finish."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ecusum_fast.control.boundaries import REACH, as_paragraph, boundary_before
from ecusum_fast.control.state import Controlled
from ecusum_fast.control.stops import StopStrings
from ecusum_fast.grading.extraction import last_box
from ecusum_fast.kernels.decode_step.layout import FAILED, SCORES
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.monitor.scores import Scores
from ecusum_fast.monitor.watch import Watch, kernel_bit
from ecusum_fast.policies import BUILT_IN, Action
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.traces.trace import Intervention, Tokens, Trace

_BUILT_IN = {type(policy) for policy in BUILT_IN.values()}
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
        # The device marks one set of words, which may be another request's.
        self._penalises = bool(recipe.policy.penalised_words)
        self._settings = RowSettings(
            temperature=sampling.temperature,
            min_p=sampling.min_p,
            top_k=sampling.top_k,
            top_p=sampling.top_p,
            presence_penalty=sampling.presence_penalty,
            penalty=recipe.policy.initial_penalty * self._penalises,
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
        sequence.controller = self
        if not prompt:
            sequence.fail("the prompt is empty")
        elif sequence.limit < 1:
            sequence.fail(
                f"the prompt is too long: {len(prompt):,} tokens leave no room in the model's "
                f"{self.max_positions:,} positions"
            )
        else:
            watched = min(self.recipe.policy.watches_from(sequence.limit), sequence.limit)
            sequence.plain_until = len(prompt) + watched
            if self.recipe.monitor and not self.alarm_bit:
                sequence.watch = Watch(self.recipe.detector, sequence.limit)
            if request.vanilla is not None:
                self._follow(sequence, request.vanilla)
        return sequence

    def accept(self, sequence: Controlled, record: list[float]) -> bool:
        """Take one row of the decode step's record. True if the policy intervened."""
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
        if not sequence.answering:
            if onset:
                action = self._on_alarm(sequence)
            if action is None and self._watches_tokens:
                action = self.recipe.policy.on_token(sequence)
        intervened = action is not None and self._apply(sequence, action)
        if sequence.kept >= sequence.limit and not sequence.finish_reason:
            sequence.finish_reason = "length"
        return intervened

    def settled(self, sequence: Controlled) -> int:
        """How many of the generated tokens no intervention can drop any more."""
        policy, generated = self.recipe.policy, sequence.generated
        # A subclass inherits `cuts_left`, but may have changed what it describes.
        known = type(policy) in _BUILT_IN or "cuts_left" in vars(type(policy))
        cuts = () if sequence.answering else policy.cuts_left(sequence) if known else None
        if cuts is None or (cuts and policy.rewind != "fixed"):
            return 0
        count = len(generated)
        for backtrack in cuts:
            count = self.vocabulary.whole_characters(generated[: max(0, count - backtrack - REACH)])
            if not count:
                break
        return count

    def finish(self, sequence: Controlled) -> Trace:
        request, text = sequence.request, self.vocabulary.decode(sequence.generated)
        return Trace(
            index=request.index,
            item_id=request.item_id,
            sample=request.sample,
            prompt_ids=request.prompt_ids,
            text=text[: len(text) - sequence.overhang],
            finish_reason=sequence.finish_reason or "error",
            generated_tokens=sequence.cost,
            alarms=sequence.alarms,
            interventions=sequence.interventions,
            error=sequence.error,
            reused_tokens=sequence.reused,
            **self._columns(sequence, 0),
        )

    def _columns(self, sequence: Controlled, start: int) -> dict[str, Any]:
        """The fields of `Tokens`, for the generated tokens from `start` on."""
        ids, context = sequence.generated, max(0, start - 4)
        table = sequence.table(start)
        return {
            "token_ids": ids[start:],
            "pieces": self.vocabulary.pieces(ids[context:])[start - context :],
            "forced": table[-1] != 0,
            **dict(zip(SCORES, table[:-1], strict=True)),
        }

    def _on_alarm(self, sequence: Controlled) -> Action | None:
        policy = self.recipe.policy
        action = policy.on_alarm(sequence)
        if action is None or action.restart or policy.rewind == "fixed":
            return action
        table = sequence.table()
        scores = Scores(
            **dict(zip(SCORES, table, strict=False)),
            forced=table[-1] != 0,
            resets=np.array(sequence.resets, np.int64),
            token_ids=np.array(sequence.generated, np.int64),
        )
        kept = int(self.recipe.detector.change_point(scores))
        return replace(action, backtrack=max(0, sequence.kept - kept))

    def _injection(self, sequence: Controlled, action: Action, cut: int) -> tuple[int, list[int]]:
        """The tokens to inject, and the place at or before `cut` that they follow."""
        vocabulary, text, tidy = self.vocabulary, action.inject, self.recipe.rules > 1
        if tidy and (cut < sequence.kept or action.paragraph):
            cut = boundary_before(sequence.generated, cut, vocabulary)
        cut = vocabulary.whole_characters(sequence.generated[:cut])
        standing = sequence.tokens[: sequence.prompt_length + cut]
        if action.close_reasoning and vocabulary.reasoning_is_open(standing):
            text = "\n</think>" + text
        elif text and tidy and action.paragraph:
            text = as_paragraph(text, vocabulary.decode(standing[-8:], special=True))
        return cut, vocabulary.encode(text) if text else []

    def _apply(self, sequence: Controlled, action: Action) -> bool:
        cut = 0 if action.restart else max(0, sequence.kept - action.backtrack)
        injected: list[int] = []
        if action.inject or action.close_reasoning:
            place, tokens = self._injection(sequence, action, cut)
            if tokens and place + len(tokens) < sequence.limit:
                cut, injected = place, tokens
            elif tokens and (action.answer_tokens is not None or cut == sequence.kept):
                return False  # It leaves no room to go on, and the action has no other point.
        if cut >= sequence.limit:
            return False

        dropped = Tokens(**self._columns(sequence, cut))
        sequence.interventions.append(
            Intervention(
                position=cut,
                action=action.name,
                reset=action.reset,
                injected=len(injected),
                dropped=dropped,
            )
        )
        sequence.truncate(cut, action.reset)
        sequence.inject(injected)
        sequence.alarming &= not (action.reset or action.backtrack or action.restart)

        settings = sequence.settings
        settings = replace(settings, min_p=min(1.0, settings.min_p * action.min_p_scale))
        if action.block_tokens:
            until = sequence.kept + action.block_tokens
            settings = replace(settings, block_until=until, block_ngram=action.block_ngram)
        if action.penalty is not None and self._penalises:
            settings = replace(settings, penalty=action.penalty)
        sequence.settings = settings
        if action.answer_tokens is not None:
            sequence.limit = min(sequence.limit, sequence.kept + action.answer_tokens)
            sequence.answering, sequence.plain_until = True, 0
            if action.until_boxed:
                sequence.box_from = sequence.prompt_length + cut
        if action.stop:
            sequence.finish_reason = "alarm"
        return True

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
