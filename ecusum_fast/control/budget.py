"""A thinking budget closes the reasoning after exactly that many kept tokens of it."""

from ecusum_fast.control.editing import Editor
from ecusum_fast.traces.trace import THINKING_BUDGET


class ThinkingBudget:
    def __init__(self, tokens: int, editor: Editor) -> None:
        self._tokens = tokens
        self._transcript = editor.transcript
        self._editor = editor

    def runs_out_at(self) -> int:
        """Return the position at which the open block must close, or the limit if none is open."""
        transcript, blocks = self._transcript, self._transcript.blocks
        if not blocks.is_open():
            return transcript.limit
        return max(blocks.since, transcript.kept + self._tokens - blocks.spent)

    def enforce(self) -> None:
        """Close a block that has had its share. A closing tag that has begun is let finish."""
        transcript, end = self._transcript, self.runs_out_at()
        if end > transcript.kept or end >= transcript.limit:
            return
        if transcript.blocks.closing_from() < end and transcript.kept < transcript.limit:
            return
        cut = self._editor.rules.vocabulary.whole_characters(transcript.generated[:end])
        closing = self._editor.rules.markup.closing_ids()
        fits = cut + len(closing) < transcript.limit
        if not fits:
            transcript.finish("length")  # Going on would only be more reasoning.
        if fits or cut < transcript.kept:
            self._editor.splice(THINKING_BUDGET, cut, closing if fits else [])
