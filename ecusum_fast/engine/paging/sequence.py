"""To the scheduler, a sequence is its tokens, their pages and a slot."""

from array import array
from typing import TypeVar

from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.scheduling.sequence import Request


class Sequence:
    """The keys and values of `tokens[:cached_tokens]` stand in `pages`.

    Between steps at least the last token is not cached, since its logits are what comes next.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.prompt_length = len(request.prompt_ids)
        self.tokens = list(request.prompt_ids)
        self.cached_tokens = 0
        self.pages = array("i")
        self.page_keys: list[bytes] = []
        self.slot = -1
        self.slot_is_stale = True  # The slot's state must be written before the next draw.
        # During a probe, its tokens stand from here on, and the slot's state knows nothing of them.
        self.probe_start = 0
        self._displaced: list[int] = []  # the tokens that stood there
        # Under a recurrent model, a state is set aside after this many tokens, for a cut to start
        # from. At 0 a cut is still exact, and recomputes the sequence.
        self.snapshot_gap = 0

    @property
    def kept(self) -> int:
        """Count the generated tokens."""
        return len(self.tokens) - self.prompt_length

    @property
    def pending_tokens(self) -> int:
        return len(self.tokens) - self.cached_tokens

    @property
    def cached_after_probe(self) -> int:
        """Count the tokens that will stay cached once the probe under way is taken back."""
        return self.probe_start - (not self._displaced)

    @property
    def shared_keys(self) -> list[bytes]:
        """Return the keys of the pages that it may share. Tokens whose logits it wants must run."""
        reading = self.request.reading
        return self.page_keys[: (reading.next - 1) // PAGE] if reading else self.page_keys

    def inject(self, token_ids: list[int]) -> None:
        self.tokens += token_ids
        self.slot_is_stale = True

    def cut(self, kept: int) -> None:
        """Keep that many generated tokens. Their cache entries stay valid."""
        del self.tokens[self.prompt_length + kept :]
        self.cached_tokens = min(self.cached_tokens, len(self.tokens))
        self.slot_is_stale = True

    def start_probe(self, kept: int, cue: list[int]) -> None:
        """Put a probe's tokens in place of the generated ones after `kept`, in the same cells."""
        self.probe_start = start = self.prompt_length + kept
        self._displaced, self.tokens[start:] = self.tokens[start:], cue
        self.cached_tokens = min(self.cached_tokens, start)

    def end_probe(self) -> None:
        self.tokens[self.probe_start :] = self._displaced
        self.cached_tokens = min(self.cached_tokens, self.probe_start)
        self.probe_start = 0


S = TypeVar("S", bound=Sequence)
