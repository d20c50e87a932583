"""One controller owns one transcript. It is fed tokens and scores, and answers with commands."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecusum_fast.control.budget import ThinkingBudget
from ecusum_fast.control.commands import NO_TOKEN, Command, Finish, Inject, WakeAt
from ecusum_fast.control.editing import Editor
from ecusum_fast.control.endings import Endings, asks_for_box
from ecusum_fast.control.probing import Prober
from ecusum_fast.control.recording import trace_of
from ecusum_fast.control.rules import Rules
from ecusum_fast.control.settling import Settler
from ecusum_fast.control.transcript import Transcript
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.monitor.replaying import replay
from ecusum_fast.monitor.scores import ROW, SCORES
from ecusum_fast.monitor.watch import watch_for
from ecusum_fast.policies import Action
from ecusum_fast.tasks.grading.extraction import last_box
from ecusum_fast.traces.trace import Trace

BROKEN_LOGITS = (
    "the logits held NaN or infinity. If the precision is fp16 or nf4, the model has probably "
    "overflowed FP16: try precision=bf16."
)


def _any_of(*tests: Callable[[int], bool] | None) -> Callable[[int], bool] | None:
    given = [test for test in tests if test]
    if len(given) < 2:
        return given[0] if given else None
    return lambda token: any(test(token) for test in given)


class Controller:
    """Call `start`, and then feed it each token that the back end has drawn and appended.

    `chat` says that the prompt went through a chat template. Unless it `decodes`, the prompt is all
    that is wanted. With `contains_errors`, a policy or a detector that raises fails this transcript
    and not the call. `key` is the sequence's own for its noise.
    """

    def __init__(
        self,
        rules: Rules,
        prompt_ids: list[int],
        *,
        chat: bool = False,
        decodes: bool = True,
        contains_errors: bool = False,
        key: int = 0,
    ) -> None:
        recipe, markup = rules.recipe, rules.markup
        self.rules = rules
        self._chat = chat
        self._decodes = decodes or len(prompt_ids) > rules.max_positions  # `start` refuses it then.
        self._contains_errors = contains_errors
        limit = max(0, rules.token_limit(len(prompt_ids))) if decodes else 0
        measured = recipe.sampling.logprobs, recipe.measures_plain
        self.transcript = Transcript(prompt_ids, limit, markup, *measured, key)
        self.watch = watch_for(recipe.detector if recipe.monitor else None, limit, prompt_ids, key)

        self.asks_for_box = True  # Reading the prompt is slow, so it is done only where it matters.
        if decodes and (rules.places or rules.policy_for_box is not rules.policy_for_text):
            self.asks_for_box = asks_for_box(markup.turns.question(markup.spelled(prompt_ids)))
        self.policy = rules.policy_for_box if self.asks_for_box else rules.policy_for_text
        self._watches_tokens = recipe.policy.watches_tokens

        self._editor = editor = Editor(rules, self.transcript, self.watch)
        self._endings = Endings(self.policy, editor)
        self._settler = Settler(self.policy, editor, self._endings)
        self.prober = Prober.for_prompt(editor, self.asks_for_box)
        budget = recipe.reasoning.budget
        self._budget = None if budget is None else ThinkingBudget(budget, editor)
        cuts = self.policy.cuts_left(self.transcript)
        self.may_cut = decodes and bool(cuts is None or cuts or self._budget)
        self._settled_tokens = 0
        self._reused_tokens = 0
        self._first: Trace | None = None

    def start(self, vanilla: Trace | None = None, first: Trace | None = None) -> list[Command]:
        """Return the commands that bring the bare prompt to the point at which drawing begins.

        `vanilla` is a trace of the same request without control. Its tokens are taken as far as
        nothing intervenes, which may finish the transcript. `first` is a trace that another model
        has handed over, whose kept tokens it goes on from.
        """
        transcript, prober = self.transcript, self.prober
        if not self._decodes:
            return [WakeAt(0)]
        if first:
            self._take_over(first)
        if not transcript.prompt_length:
            transcript.fail("the prompt is empty")
        elif not transcript.limit:
            transcript.fail(
                f"the prompt is too long: {transcript.prompt_length:,} tokens or more leave no "
                f"room in the model's {self.rules.max_positions:,} positions"
            )
        elif transcript.kept >= transcript.limit:
            transcript.finish("length")
        else:
            self._enforce_limits()  # A budget of 0 acts before the first token.
        lacks_plain = vanilla and transcript.has_plain and vanilla.plain_entropy is None
        if vanilla and not (transcript.interventions or transcript.finish_reason or lacks_plain):
            self._reuse(vanilla)
        self._editor.commands = []
        if transcript.finish_reason:
            return [Finish()]
        commands: list[Command] = [self._editor.sampling, self._next_wake()]
        if transcript.kept:
            commands.append(Inject(transcript.generated))
        if prober and prober.position is not None:
            commands.append(prober.start_command(prober.position))
        return commands

    def feed(self, token: int, scores: Sequence[float]) -> list[Command]:
        """Take one drawn token, with a value for each of `ROW`."""
        return self._answer(self._take_token, token, scores)

    def feed_quiet(self, token_ids: list[int], scores: np.ndarray) -> None:
        """Take tokens that `WakeAt` has let pass, with their scores as [tokens, ROW].

        They may come late, but must come before any later token and before `settled_tokens`.
        """
        self.transcript.extend(token_ids, scores)

    def feed_probe(self, token: int, logprob: float) -> list[Command]:
        """Take the next token of the probe under way, with its plain log-probability."""
        return self._answer(self._take_probe_token, token, logprob)

    def discard(self, tokens: int) -> None:
        """Add to the cost some tokens that the back end drew and will never feed."""
        self.transcript.discarded_tokens += tokens

    def fail(self, reason: str) -> list[Command]:
        """Give the sequence up. Unless it `contains_errors`, that raises `UsageError`."""
        if not self._contains_errors:
            raise UsageError(reason)
        self.transcript.fail(reason)
        return [Finish()]

    def settled_tokens(self) -> int:
        """Count the generated tokens that no intervention can drop any more."""
        prober, settler = self.prober, self._settler
        if self._decodes and not (prober and prober.position is not None):
            count = max(0, self.transcript.kept - (prober.unsettled_tokens() if prober else 0))
            if self._budget:
                count = settler.whole_characters(min(count, self._budget.runs_out_at()))
            if not self._editor.is_answering:
                count = settler.safe_from_policy(count)
            self._settled_tokens = max(self._settled_tokens, count)
        return self._settled_tokens

    def trace(self, index: int = 0, item_id: str = "0", sample: int = 0) -> Trace:
        """Return the transcript as the trace of that sequence of a run."""
        fields = {"index": index, "item_id": item_id, "sample": sample}
        fields["reused_tokens"] = self._reused_tokens
        if first := self._first:
            fields |= {"reused_tokens": first.reused_tokens, "probe_tokens": first.probe_tokens}
        return trace_of(self.transcript, self.rules.vocabulary, **fields)

    def _take_over(self, first: Trace) -> None:
        self._first, transcript = first, self.transcript
        transcript.take_over(first)
        watched = first.token_ids[: transcript.limit]
        self.watch.splice(0, transcript.resets, watched, [0.0] * len(ROW))

    def _answer(self, take: Callable[[int, Any], None], token: int, scores: Any) -> list[Command]:
        try:
            take(token, scores)
        except Exception as error:
            if not self._contains_errors:
                raise
            self.transcript.fail(first_line(error))
        commands, self._editor.commands = self._editor.commands, []
        return [Finish()] if self.transcript.finish_reason else commands

    def _take_token(self, token: int, scores: Sequence[float]) -> None:
        transcript = self.transcript
        if not self._decodes:
            return transcript.finish("length")
        if token == NO_TOKEN:
            return transcript.fail(BROKEN_LOGITS)
        position, edits = transcript.kept, len(transcript.interventions)
        transcript.append(token, scores)
        if alarm_begins := self.watch.observe(position, token, scores):
            transcript.alarms.append(position)
        if token in self.rules.eos_ids:
            return self._take_eos()
        if (hidden := self._stopped_characters(token)) is not None:
            return transcript.finish("stop", hidden)

        if self._policy_acts and (action := self._ask_policy(alarm_begins)):
            self._act(action)
        if len(transcript.interventions) > edits or self._endings.waiting or self._budget:
            self._enforce_limits()
        if transcript.kept >= transcript.limit and not transcript.finish_reason:
            transcript.finish("length")
        is_untouched = len(transcript.interventions) == edits and not transcript.finish_reason
        if self.prober and is_untouched and self._policy_acts:
            self.prober.start_if_due()

    def _take_probe_token(self, token: int, logprob: float) -> None:
        assert self.prober
        self.prober.feed(token, logprob)
        if self.prober.position is None:
            self._enforce_limits()

    def _take_eos(self) -> None:
        """Finish, unless the reasoning is still open and the policy asks for a reply."""
        transcript, action = self.transcript, None
        if not self._editor.is_answering and transcript.blocks.is_open():
            action = self.policy.on_no_reply(transcript)
        if action and self._act(replace(action, backtrack=1), floor=transcript.kept - 1):
            self._enforce_limits()
        else:
            transcript.finish("eos")

    def _stopped_characters(self, token: int) -> int | None:
        """If the token ends the text, count the characters at its end that are no part of it."""
        rules, transcript, decode = self.rules, self.transcript, self.rules.vocabulary.decode
        if token in rules.recipe.sampling.stop_token_ids:
            generated = transcript.generated
            return max(0, len(decode(generated)) - len(decode(generated[:-1])))
        hidden = rules.stop_strings.find(transcript, self._chat) if rules.stop_strings else None
        if hidden is None and (start := self._editor.box_start) is not None:
            answer = decode(transcript.tokens[transcript.prompt_length + start :])
            return None if last_box(answer) is None else 0
        return hidden

    @property
    def _policy_acts(self) -> bool:
        """Tell whether the policy has yet to say its last word."""
        return not (self._editor.is_answering or self._endings.waiting)

    def _ask_policy(self, alarm_begins: bool) -> Action | None:
        transcript, policy = self.transcript, self.policy
        action = policy.on_alarm(transcript) if alarm_begins else None
        if action is None:
            return policy.on_token(transcript) if self._watches_tokens else None
        if action.restart or policy.rewind == "fixed":
            return action
        change_point = int(self.rules.recipe.detector.change_point(transcript.scores()))
        return replace(action, backtrack=max(0, transcript.kept - change_point))

    def _act(self, action: Action, floor: int = 0) -> bool:
        return (self._endings.begin if action.ending else self._editor.apply)(action, floor)

    def _enforce_limits(self) -> None:
        """Keep the thinking budget and a waiting ending, and say when to be woken next."""
        if self._budget and not self.transcript.finish_reason:
            self._budget.enforce()
        if (ending := self._endings.waiting) and not self.transcript.finish_reason:
            self._endings.follow_up(ending)
        self._editor.commands.append(self._next_wake())

    def _next_wake(self) -> WakeAt:
        rules, limit, ending = self.rules, self.transcript.limit, self._endings.waiting
        lengths = [0 if self._editor.is_answering else limit]
        lengths.append(
            self._endings.next_follow_up(ending) if ending else self.policy.watches_from(limit)
        )
        if self._budget:
            lengths.append(self._budget.runs_out_at())
        if self.prober:
            lengths.append(self.prober.places.next_look(self.transcript))
        # These tokens may complete a stop string, a tag where that matters, or a probe's place.
        token_test = _any_of(
            rules.stop_strings.may_end if rules.stop_strings else None,
            rules.markup.may_end if self._budget or ending else None,
            self.prober.places.may_show if self.prober else None,
        )
        return WakeAt(min(lengths), rules.ending_ids, token_test)

    def _reuse(self, vanilla: Trace) -> None:
        """Take a vanilla trace's tokens and probes as if drawn now, until control acts."""
        recipe, transcript, prober = self.rules.recipe, self.transcript, self.prober
        ids = vanilla.token_ids
        replayed = replay(ids, vanilla.entropy, score=recipe.score, detector=recipe.detector)
        monitored = {name: getattr(replayed, name) * recipe.monitor for name in SCORES[2:]}
        rows = replace(vanilla, **monitored).rows().tolist()
        if listed := vanilla.likeliest:
            transcript.list_likeliest(0, listed.rows())
        recorded = {probe.position: probe for probe in vanilla.probes}
        for token, scores in zip(ids, rows, strict=True):
            self._reused_tokens += 1
            self._take_token(token, scores)
            if prober and prober.position is not None:
                if not (probe := recorded.get(prober.position)):
                    return
                for probe_token, logprob in zip(probe.token_ids or (), probe.logprob, strict=False):
                    self._take_probe_token(probe_token, logprob)
                    if prober.position is None:
                        break
                else:
                    return
                self._reused_tokens += probe.cost
            if transcript.interventions or transcript.finish_reason:
                return
