"""A token is settled once no intervention can drop it any more. A stream sends only those."""

from collections.abc import Sequence

from ecusum_fast.control.boundaries import REACH
from ecusum_fast.control.editing import Editor
from ecusum_fast.control.endings import Endings
from ecusum_fast.monitor import detectors
from ecusum_fast.policies import BUILT_IN, Action, Policy
from ecusum_fast.policies.ending import Ending

_POLICIES = {type(policy) for policy in BUILT_IN.values()}
_DETECTORS = {type(detector) for detector in detectors.BUILT_IN.values()}
_LOOKS = 256  # A change point takes a pass over the trace, so it is sought after 1/256 of it more.


class Settler:
    """It works out how far back the policy's actions to come can reach in one transcript."""

    def __init__(self, policy: Policy, editor: Editor, endings: Endings) -> None:
        self._detector = editor.rules.recipe.detector
        self._vocabulary = editor.rules.vocabulary
        self._policy = policy
        self._transcript = editor.transcript
        self._endings = endings
        self._next_search = 0, 0  # for a change point: the interventions, and the kept tokens

    def whole_characters(self, count: int) -> int:
        """Lower a count of generated tokens until it splits no character."""
        return self._vocabulary.whole_characters(self._transcript.generated[: max(0, count)])

    def safe_from_policy(self, count: int) -> int:
        """Return how many of the first `count` tokens the policy can no longer drop."""
        policy, transcript = self._policy, self._transcript
        built_in = type(policy) in _POLICIES
        if ending := self._endings.waiting:
            return self._safe_from_ending(ending, count)
        if built_in and isinstance(policy, Ending) and policy.only_ends(transcript):
            return self._safe_from_ending(policy.terminate(), count)
        # A subclass inherits `cuts_left`, but may have changed what it describes.
        describes_itself = built_in or "cuts_left" in vars(type(policy))
        cuts = policy.cuts_left(transcript) if describes_itself else None
        if not cuts:
            return count if cuts is not None else 0
        may_end = isinstance(policy, Ending) and (policy.fallback or not built_in)
        if policy.rewind != "fixed" and (may_end or not built_in):
            return 0
        if isinstance(policy, Ending) and may_end:
            count = min(count, self._endings.last_resort(policy.terminate()))
        return self._left_after(cuts, count, REACH)

    def _safe_from_ending(self, ending: Action, count: int) -> int:
        if self._endings.spares_reply(ending):
            return self.whole_characters(min(count, self._endings.earliest_cut(ending)))
        seeks_boundary = ending.paragraph or self._policy.rewind != "fixed"
        count = self._left_after([0], count, REACH * seeks_boundary)
        return max(count, self._transcript.blocks.since)

    def _left_after(self, cuts: Sequence[int], count: int, reach: int) -> int:
        """Count what is left if each cut comes at once, and moves `reach` tokens further back."""
        scores = None
        if self._policy.rewind != "fixed":
            edits, kept = len(self._transcript.interventions), self._transcript.kept
            if type(self._detector) not in _DETECTORS or (edits, kept) < self._next_search:
                return 0
            self._next_search = edits, kept * (_LOOKS + 1) // _LOOKS
            scores = self._transcript.scores()
        for backtrack in cuts:
            if not count:
                break
            if scores is None:
                count -= backtrack
            else:
                count = self._detector.earliest_change_point(scores.first(count))
            count = self.whole_characters(count - reach)
        return count
