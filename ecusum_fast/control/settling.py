"""How many of a sequence's tokens no intervention can drop any more. A stream sends those."""

from collections.abc import Sequence

from ecusum_fast.control.boundaries import REACH
from ecusum_fast.control.budget import ThinkingBudget
from ecusum_fast.control.endings import Endings
from ecusum_fast.control.state import Controlled
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.monitor import detectors
from ecusum_fast.monitor.detectors import Detector
from ecusum_fast.policies import BUILT_IN, Action
from ecusum_fast.policies.ending import Ending

_POLICIES = {type(policy) for policy in BUILT_IN.values()}
_DETECTORS = {type(detector) for detector in detectors.BUILT_IN.values()}
_LOOKS = 256  # A change point takes a pass over the trace, so it is sought after 1/256 of it more.


class Settler:
    def __init__(
        self,
        detector: Detector,
        vocabulary: Vocabulary,
        endings: Endings,
        budget: ThinkingBudget | None,
    ) -> None:
        self._detector, self._vocabulary = detector, vocabulary
        self._endings, self._budget = endings, budget

    def settled(self, sequence: Controlled, unsettled: int = 0) -> int:
        """`unsettled` of the last tokens may go, whatever the policy and the budget do."""
        count = max(0, sequence.kept - unsettled)
        if self._budget:
            count = self._whole(sequence, min(count, self._budget.runs_out_at(sequence)))
        if not sequence.answering:
            count = self._under_policy(sequence, count)
        sequence.settled = max(sequence.settled, count)
        return sequence.settled

    def _whole(self, sequence: Controlled, count: int) -> int:
        return self._vocabulary.whole_characters(sequence.generated[: max(0, count)])

    def _under_policy(self, sequence: Controlled, count: int) -> int:
        policy = sequence.policy
        built_in = type(policy) in _POLICIES
        if sequence.due:
            return self._under_ending(sequence, sequence.due, count)
        if built_in and isinstance(policy, Ending) and policy.only_ends(sequence):
            return self._under_ending(sequence, policy.terminate(), count)
        # A subclass inherits `cuts_left`, but may have changed what it describes.
        cuts = policy.cuts_left(sequence) if built_in or "cuts_left" in vars(type(policy)) else None
        if not cuts:
            return count if cuts is not None else 0
        may_end = isinstance(policy, Ending) and (policy.fallback or not built_in)
        if policy.rewind != "fixed" and (may_end or not built_in):
            return 0
        if isinstance(policy, Ending) and may_end:
            count = min(count, self._endings.last_resort(sequence, policy.terminate()))
        return self._after(sequence, cuts, count, REACH)

    def _under_ending(self, sequence: Controlled, action: Action, count: int) -> int:
        if self._endings.spares(sequence, action):
            return self._whole(sequence, min(count, self._endings.earliest_cut(sequence, action)))
        tidies = action.paragraph or sequence.policy.rewind != "fixed"
        count = self._after(sequence, [0], count, REACH * tidies)
        return max(count, sequence.blocks.since)

    def _after(self, sequence: Controlled, cuts: Sequence[int], count: int, reach: int) -> int:
        """What is left of `count` tokens if each cut comes at once, and moves back by `reach`."""
        scores = None
        if sequence.policy.rewind != "fixed":
            if type(self._detector) not in _DETECTORS or sequence.kept < sequence.settles_at:
                return 0
            scores, sequence.settles_at = (
                sequence.monitored(),
                sequence.kept * (_LOOKS + 1) // _LOOKS,
            )
        for backtrack in cuts:
            if not count:
                break
            if scores is None:
                count -= backtrack
            else:
                count = self._detector.earliest_change_point(scores.first(count))
            count = self._whole(sequence, count - reach)
        return count
