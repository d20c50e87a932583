"""What a policy's ending comes to depends on where the transcript stands.

In reasoning it acts at once. In a reply it waits, and acts only if that reply loops or opens
another block. Under the ending `answer`, text that no closing tag precedes counts as reasoning.
"""

import re
from dataclasses import replace

from ecusum_fast.control.boundaries import REACH, boundary_after
from ecusum_fast.control.editing import Editor
from ecusum_fast.control.loops import NGRAM
from ecusum_fast.policies import Action, Policy
from ecusum_fast.tasks.grading.extraction import last_box

_BOX = re.compile(
    r"\\(?:boxed|fbox)\b|boxed ?\{|\banswer (?:with)?in(?:side)? a box\b"
    r"|\bbox (?:your|the) (?:final )?answer",
    re.IGNORECASE,
)


def asks_for_box(question: str) -> bool:
    return _BOX.search(question) is not None


class Endings:
    def __init__(self, policy: Policy, editor: Editor) -> None:
        self._drops_loops = policy.rewind == "change_point"
        self._vocabulary = editor.rules.vocabulary
        self._transcript = editor.transcript
        self._editor = editor
        self._waiting: Action | None = None

    @property
    def waiting(self) -> Action | None:
        """Return the ending that lets the reply run for now, if there is one."""
        return None if self._editor.is_answering else self._waiting

    def spares_reply(self, ending: Action) -> bool:
        """Tell whether the model is writing a reply, which that ending lets run."""
        blocks = self._transcript.blocks
        return not blocks.is_open() if ending.ending == "write_up" else blocks.replying

    def begin(self, ending: Action, floor: int = 0) -> bool:
        """Act on a policy's ending, or let it wait. Return True if it intervened."""
        spared = self.spares_reply(ending)
        if spared or ending.ending == "write_up":
            self._waiting = replace(ending, backtrack=0)
        floor = max(floor, self._transcript.blocks.since)  # No ending cuts back past the last tag.
        return not spared and self._editor.apply(ending, floor)

    def follow_up(self, ending: Action) -> None:
        """Act on the waiting ending if a block has opened, or the reply loops or has run out."""
        transcript, apply = self._transcript, self._editor.apply
        kept, since = transcript.kept, transcript.blocks.since
        if transcript.blocks.is_open():
            apply(ending, floor=kept)
            return
        if not self._tokens_to_loop(ending):
            cut = kept
            if self._drops_loops:
                start = transcript.stale_stretch().start
                cut = boundary_after(transcript.generated, start, self._vocabulary)
            action = ending if ending.ending == "answer" else Action("end_loop", stop=True)
            if apply(replace(action, backtrack=kept - cut), floor=cut):
                return
        runs_out = ending.ending == "answer" and kept >= transcript.limit
        if runs_out and last_box(self._vocabulary.decode(transcript.generated[since:])) is None:
            apply(replace(ending, backtrack=self._tokens_needed(ending)), since)

    def next_follow_up(self, ending: Action) -> int:
        """Return the position before which `follow_up` can do nothing, unless a block opens."""
        wait = 0 if self._transcript.blocks.is_open() else self._tokens_to_loop(ending)
        return self._transcript.kept + wait

    def earliest_cut(self, ending: Action) -> int:
        """Count the tokens that `follow_up` will leave of a spared reply, whatever comes."""
        transcript = self._transcript
        count = transcript.stale_stretch().start if self._drops_loops else transcript.kept
        return max(min(count, self.last_resort(ending)), transcript.blocks.since)

    def last_resort(self, ending: Action) -> int:
        """Return the earliest position at which a reply that runs out of tokens gets the cue."""
        reserved = self._tokens_needed(ending) + REACH if ending.ending == "answer" else 0
        return self._transcript.limit - reserved

    def _tokens_needed(self, ending: Action) -> int:
        """Count the tokens of the cue with its line breaks, and of the answer."""
        return len(self._vocabulary.encode(ending.inject)) + 2 + (ending.answer_tokens or 0)

    def _tokens_to_loop(self, ending: Action) -> int:
        """Count the fewest tokens until the reply is a loop. A third of its room is long enough."""
        stretch = self._transcript.stale_stretch()
        third = max(NGRAM, (self._transcript.limit - stretch.since) // 3)
        return stretch.tokens_to_go(min(ending.loop_tokens, third))
