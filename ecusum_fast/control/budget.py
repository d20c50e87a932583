"""The thinking budget: close the block after exactly that many kept tokens of reasoning."""

from ecusum_fast.control.editing import Editor
from ecusum_fast.control.state import Controlled
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.reasoning.markup import Markup
from ecusum_fast.traces.trace import THINKING_BUDGET


class ThinkingBudget:
    def __init__(self, tokens: int, markup: Markup, vocabulary: Vocabulary, editor: Editor) -> None:
        markup.require_tags()
        self._tokens, self._vocabulary, self._editor = tokens, vocabulary, editor
        self._closing = markup.closing_ids()

    def runs_out_at(self, sequence: Controlled) -> int:
        """The kept tokens at which an open block has had its share. Without one, the limit."""
        blocks = sequence.blocks
        if not blocks.is_open():
            return sequence.limit
        return max(blocks.since, sequence.kept + self._tokens - blocks.spent)

    def enforce(self, sequence: Controlled) -> bool:
        """True if it closed the block. A tag of several tokens that has begun is let finish."""
        end = self.runs_out_at(sequence)
        if end > sequence.kept or end >= sequence.limit:
            return False
        if sequence.blocks.closing_from() < end and sequence.kept < sequence.limit:
            return False
        cut = self._vocabulary.whole_characters(sequence.generated[:end])
        fits = cut + len(self._closing) < sequence.limit
        if not fits:
            sequence.finish_reason = "length"  # Going on would only be more reasoning.
            if cut == sequence.kept:
                return False
        self._editor.splice(sequence, THINKING_BUDGET, cut, self._closing if fits else [])
        return True
