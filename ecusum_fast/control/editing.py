"""Carry an action out on a sequence: the cut, the injection and the change of sampling."""

from dataclasses import replace

from ecusum_fast.control.boundaries import as_paragraph, boundary_before
from ecusum_fast.control.recording import columns
from ecusum_fast.control.state import Controlled
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.policies import Action
from ecusum_fast.recipe import Recipe
from ecusum_fast.traces.trace import Intervention, Tokens


class Editor:
    def __init__(self, recipe: Recipe, vocabulary: Vocabulary) -> None:
        self._vocabulary, self._markup = vocabulary, vocabulary.markup(recipe.reasoning.tags)
        # The device marks one set of words, which may be another request's.
        self.penalises = bool(recipe.policy.penalised_words)

    def apply(self, sequence: Controlled, action: Action, floor: int = 0) -> bool:
        """False if there is no room for it. The cut moves back to no boundary before `floor`."""
        cut = 0 if action.restart else max(floor, sequence.kept - action.backtrack)
        injected: list[int] = []
        if action.inject or action.close_reasoning:
            place, tokens = self._injection(sequence, action, cut, floor)
            if tokens and place + len(tokens) < sequence.limit:
                cut, injected = place, tokens
            elif tokens and (
                action.answer_tokens is not None or action.ending or cut == sequence.kept
            ):
                return False  # It leaves no room to go on, and the action has no other point.
        if cut >= sequence.limit:
            return False
        self.splice(sequence, action.name, cut, injected, action.reset)
        sequence.alarming &= not (action.reset or action.backtrack or action.restart)
        self._change_sampling(sequence, action)
        if action.answer_tokens is not None:
            sequence.limit = min(sequence.limit, sequence.kept + action.answer_tokens)
            sequence.answering, sequence.due = True, None
            if action.until_boxed:
                sequence.box_from = sequence.prompt_length + cut
        if action.stop:
            sequence.finish_reason = "alarm"
        return True

    def splice(
        self, sequence: Controlled, name: str, cut: int, injected: list[int], reset: bool = False
    ) -> None:
        """Keep `cut` tokens and add those, as one intervention."""
        dropped = Tokens(**columns(sequence, cut, self._vocabulary))
        sequence.interventions.append(
            Intervention(
                position=cut, action=name, reset=reset, injected=len(injected), dropped=dropped
            )
        )
        sequence.truncate(cut, reset)
        sequence.inject(injected)

    def _injection(
        self, sequence: Controlled, action: Action, cut: int, floor: int
    ) -> tuple[int, list[int]]:
        """The tokens to inject, and the place at or before `cut` that they follow."""
        vocabulary, text, generated = self._vocabulary, action.inject, sequence.generated
        if floor < cut and (cut < sequence.kept or action.paragraph):
            cut = max(floor, boundary_before(generated, cut, vocabulary))
        cut = vocabulary.whole_characters(generated[:cut])
        if action.close_reasoning and sequence.blocks.is_open(cut):
            return cut, self._markup.closing_ids("\n", text)
        if text and action.paragraph:
            standing = sequence.tokens[: sequence.prompt_length + cut]
            text = as_paragraph(text, vocabulary.decode(standing[-8:], special=True))
        return cut, vocabulary.encode(text) if text else []

    def _change_sampling(self, sequence: Controlled, action: Action) -> None:
        settings = sequence.settings
        settings = replace(settings, min_p=min(1.0, settings.min_p * action.min_p_scale))
        if action.block_tokens:
            until = sequence.kept + action.block_tokens
            settings = replace(settings, block_until=until, block_ngram=action.block_ngram)
        if action.penalty is not None and self.penalises:
            settings = replace(settings, penalty=action.penalty)
        sequence.settings = settings
