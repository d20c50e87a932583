"""A place is a position at which a new thought starts, so that a probe may be taken there."""

from functools import cache

from ecusum_fast.control.boundaries import is_boundary
from ecusum_fast.control.transcript import Transcript
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.tasks.reasoning.markup import BROKEN
from ecusum_fast.tasks.vocabulary import Vocabulary

_PATIENCE = 4  # gaps without a probe, after which a block that never hesitated gets one anyway


def _spellings(word: str, vocabulary: Vocabulary) -> set[tuple[int, ...]]:
    """Return the word's tokens after a space and after a line break, where no space is added."""
    line, whole = vocabulary.encode("\n"), vocabulary.encode("\n" + word)
    ways = [vocabulary.encode(" " + word), vocabulary.encode(word)]
    ways += [whole[len(line) :]] * (whole[: len(line)] == line)
    return {tuple(ids) for ids in ways if ids}


class Places:
    """A place is found when the token that shows it has been drawn, at most `reach` tokens on."""

    def __init__(self, settings: Exit, vocabulary: Vocabulary) -> None:
        self._kind, self._gap, self._vocabulary = settings.places, settings.gap, vocabulary
        words = settings.words if self._kind in ("auto", "hesitation") else ()
        spellings = {ids for word in words for ids in _spellings(word, vocabulary)}
        self._spellings = sorted(map(list, spellings), key=len, reverse=True)
        self._lasts = {ids[-1] for ids in spellings}
        self.reach = max(map(len, spellings), default=1)
        self.may_show = cache(self._may_show)

    def next_look(self, transcript: Transcript) -> int:
        """Return the position before which only a token that passes `may_show` shows a place."""
        return (
            transcript.last_probe_position + self._gap + 1
            if self._kind == "token"
            else transcript.limit
        )

    def find(self, transcript: Transcript) -> int | None:
        """Return the place that the last token shows, if the gap since the last probe is over."""
        kept, tokens, first = transcript.kept, transcript.tokens, transcript.prompt_length
        earliest = transcript.last_probe_position + self._gap
        if kept < earliest:
            return None
        if self._kind == "token":
            whole = not self._vocabulary.decode(tokens[-9:-1], special=True).endswith(BROKEN)
            return kept - 1 if kept > earliest and whole else None
        if not self.may_show(tokens[-1]):
            return None
        place = next((kept - len(ids) for ids in self._spellings if tokens[-len(ids) :] == ids), 0)
        if not place and self._breaks_a_paragraph(transcript):
            place = kept
        found = place >= earliest and is_boundary(tokens, first + place, self._vocabulary)
        return place if found else None

    def _may_show(self, token: int) -> bool:
        breaks = self._kind in ("auto", "paragraph")
        return token in self._lasts or (breaks and self._vocabulary.decode([token])[-1:] == "\n")

    def _breaks_a_paragraph(self, transcript: Transcript) -> bool:
        if self._kind == "hesitation":
            return False
        if self._kind == "auto" and transcript.blocks.is_open():
            waited = transcript.kept - transcript.last_probe_position >= _PATIENCE * self._gap
            if not waited or self._has_hesitated(transcript):
                return False
        return self._vocabulary.decode(transcript.tokens[-4:]).endswith("\n\n")

    def _has_hesitated(self, transcript: Transcript) -> bool:
        tokens = transcript.generated
        ends = (end for end, token in enumerate(tokens, 1) if token in self._lasts)
        return any(tokens[end - len(ids) : end] == ids for end in ends for ids in self._spellings)
