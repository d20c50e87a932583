"""Carry out an action on a transcript, and note the commands that make a back end follow."""

from dataclasses import replace

from ecusum_fast.control.bans import Ngram, most_repeated
from ecusum_fast.control.boundaries import as_paragraph, boundary_before
from ecusum_fast.control.commands import Command, Cut, Inject, SetSampling
from ecusum_fast.control.recording import token_columns
from ecusum_fast.control.rules import Rules
from ecusum_fast.control.transcript import Transcript
from ecusum_fast.monitor.watch import Watch
from ecusum_fast.policies import Action
from ecusum_fast.traces.trace import Intervention, Tokens


class Editor:
    """Every cut and every injection of one transcript goes through it."""

    def __init__(self, rules: Rules, transcript: Transcript, watch: Watch) -> None:
        self.rules = rules
        self.transcript = transcript
        self._watch = watch
        # A back end marks one set of words for its whole batch, which may be another recipe's.
        self._has_penalised_words = bool(rules.recipe.policy.penalised_words)
        penalty = rules.recipe.policy.initial_penalty * self._has_penalised_words
        self.sampling = SetSampling(rules.recipe.sampling.min_p, penalty)
        self.commands: list[Command] = []  # those that the back end has yet to get
        self.is_answering = False  # The last few tokens are being drawn, and no policy acts.
        self.box_start: int | None = None  # A box that closes after this position ends the text.

    def apply(self, action: Action, floor: int = 0) -> bool:
        """Return False if the action has no room. It cuts nothing before the position `floor`."""
        transcript = self.transcript
        cut = 0 if action.restart else max(floor, transcript.kept - action.backtrack)
        injected: list[int] = []
        if action.inject or action.close_reasoning:
            position, tokens = self._injection(action, cut, floor)
            needs_them = action.answer_tokens is not None or action.ending or cut == transcript.kept
            if tokens and position + len(tokens) < transcript.limit:
                cut, injected = position, tokens
            elif tokens and needs_them:
                return False
        if cut >= transcript.limit:
            return False
        banned = most_repeated(transcript, cut, action.bans) if action.bans else None
        self.splice(action.name, cut, injected, action.reset)
        if action.reset or action.backtrack or action.restart:
            self._watch.end_alarm()
        self._change_sampling(action, banned)
        if action.answer_tokens is not None:
            transcript.limit = min(transcript.limit, transcript.kept + action.answer_tokens)
            self.is_answering = True
            self.box_start = cut if action.until_boxed else None
        if action.stop:
            transcript.finish("alarm")
            transcript.is_handed_over = action.hands_over
        return True

    def splice(self, name: str, cut: int, injected: list[int], reset: bool = False) -> None:
        """Keep `cut` generated tokens and add the injected ones, as one intervention."""
        dropped = Tokens(**token_columns(self.transcript, cut, self.rules.vocabulary))
        step = Intervention(
            position=cut, action=name, reset=reset, injected=len(injected), dropped=dropped
        )
        scores = self.transcript.splice(step, injected)
        self._watch.splice(cut, self.transcript.resets, injected, scores, self.transcript.attempt)
        self.commands += [Cut(cut), Inject(injected)] if injected else [Cut(cut)]

    def _injection(self, action: Action, cut: int, floor: int) -> tuple[int, list[int]]:
        """Return a boundary at or before `cut`, and the tokens to inject there."""
        transcript, vocabulary = self.transcript, self.rules.vocabulary
        text, generated = action.inject, transcript.generated
        if floor < cut and (cut < transcript.kept or action.paragraph):
            cut = max(floor, boundary_before(generated, cut, vocabulary))
        cut = vocabulary.whole_characters(generated[:cut])
        if action.close_reasoning and transcript.blocks.is_open(cut):
            return cut, self.rules.markup.closing_ids("\n", text)
        if text and action.paragraph:
            standing = transcript.tokens[: transcript.prompt_length + cut]
            text = as_paragraph(text, vocabulary.decode(standing[-8:], special=True))
        return cut, vocabulary.encode(text) if text else []

    def _change_sampling(self, action: Action, banned: tuple[Ngram, ...] | None) -> None:
        sampling = replace(self.sampling, min_p=min(1.0, self.sampling.min_p * action.min_p_scale))
        if action.block_tokens:
            until = self.transcript.kept + action.block_tokens
            sampling = replace(sampling, block_until=until, block_ngram=action.block_ngram)
        if action.penalty is not None and self._has_penalised_words:
            sampling = replace(sampling, penalty=action.penalty)
        if action.temperature is not None:
            sampling = replace(sampling, temperature=action.temperature)
        if action.repetition_penalty is not None:
            sampling = replace(sampling, repetition_penalty=action.repetition_penalty)
        if banned is not None:
            sampling = replace(sampling, banned=banned)
        if sampling != self.sampling:
            self.sampling = sampling
            self.commands.append(sampling)
