"""What a policy's ending comes to, by where the sequence stands.

In reasoning it acts at once. In a reply it only falls due, and acts if that reply loops or opens
another block. Under `answer`, text that no closing tag precedes counts as reasoning.
"""

import re
from dataclasses import replace

from ecusum_fast.control.boundaries import REACH, boundary_after
from ecusum_fast.control.editing import Editor
from ecusum_fast.control.loops import NGRAM
from ecusum_fast.control.state import Controlled
from ecusum_fast.grading.extraction import last_box
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.policies import Action

_BOX = re.compile(
    r"\\(?:boxed|fbox)\b|boxed ?\{|\banswer (?:with)?in(?:side)? a box\b"
    r"|\bbox (?:your|the) (?:final )?answer",
    re.IGNORECASE,
)


def asks_for_box(question: str) -> bool:
    return _BOX.search(question) is not None


class Endings:
    def __init__(self, vocabulary: Vocabulary, editor: Editor) -> None:
        self._vocabulary, self._editor = vocabulary, editor

    def spares(self, sequence: Controlled, action: Action) -> bool:
        """Whether the sequence is writing a reply, which that ending lets run."""
        if action.ending == "write_up":
            return not sequence.blocks.is_open()
        return sequence.blocks.replying

    def begin(self, sequence: Controlled, action: Action, floor: int = 0) -> bool:
        """True if it intervened."""
        spared = self.spares(sequence, action)
        if spared or action.ending == "write_up":
            sequence.due = replace(action, backtrack=0)
        floor = max(floor, sequence.blocks.since)  # No ending cuts back past the last tag.
        return not spared and self._editor.apply(sequence, action, floor)

    def follow_up(self, sequence: Controlled, due: Action) -> bool:
        """Look at a sequence whose ending is due. True if it intervened."""
        kept, since, apply = sequence.kept, sequence.blocks.since, self._editor.apply
        if sequence.blocks.is_open():
            return apply(sequence, due, floor=kept)
        if not self._tokens_to_loop(sequence, due):
            cut = kept
            if sequence.policy.rewind == "change_point":
                start = sequence.stale_stretch().start
                cut = boundary_after(sequence.generated, start, self._vocabulary)
            action = due if due.ending == "answer" else Action("end_loop", stop=True)
            if apply(sequence, replace(action, backtrack=kept - cut), floor=cut):
                return True
        if due.ending == "answer" and kept >= sequence.limit:  # The reply is cut short anyway.
            boxed = last_box(self._vocabulary.decode(sequence.generated[since:])) is not None
            return not boxed and apply(sequence, replace(due, backtrack=self._room(due)), since)
        return False

    def next_look(self, sequence: Controlled, due: Action) -> int:
        """The kept tokens before which `follow_up` can do nothing, unless a block opens."""
        waits = 0 if sequence.blocks.is_open() else self._tokens_to_loop(sequence, due)
        return sequence.kept + waits

    def earliest_cut(self, sequence: Controlled, action: Action) -> int:
        """Of a reply that is spared, the tokens that `follow_up` will leave, whatever comes."""
        count = sequence.kept
        if sequence.policy.rewind == "change_point":
            count = sequence.stale_stretch().start
        return max(min(count, self.last_resort(sequence, action)), sequence.blocks.since)

    def last_resort(self, sequence: Controlled, action: Action) -> int:
        """The earliest place at which a reply that runs out of tokens is given the cue."""
        return sequence.limit - (self._room(action) + REACH if action.ending == "answer" else 0)

    def _room(self, action: Action) -> int:
        """For the cue with its line breaks, and the answer."""
        return len(self._vocabulary.encode(action.inject)) + 2 + (action.answer_tokens or 0)

    def _tokens_to_loop(self, sequence: Controlled, due: Action) -> int:
        """With little budget left, a third of it is long enough."""
        stretch = sequence.stale_stretch()
        third = max(NGRAM, (sequence.limit - stretch.since) // 3)
        return stretch.tokens_to_go(min(due.loop_tokens, third))
