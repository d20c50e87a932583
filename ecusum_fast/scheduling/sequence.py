"""One sequence while it is being decoded: its tokens, their scores and their pages."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.kernels.decode_step.layout import SCORES
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.recipe import Recipe
from ecusum_fast.traces.likeliest import Likeliest, forced_row
from ecusum_fast.traces.trace import Trace

WIDTH = len(SCORES) + 1  # the scores, then whether the token was forced


@dataclass
class Reading:
    """Asks for the logits that come before each token of a prompt, from the token `next` on.

    `take` gets each stretch once and in order, with the place of its first token.
    """

    next: int  # at least 1
    take: Callable[[int, Any], None]
    decodes: bool = False  # whether the sequence goes on after its prompt


@dataclass(frozen=True)
class Request:
    """`item_id` and `sample` fix the noise. `vanilla` is the same request's uncontrolled trace.

    Without a `recipe` of its own, it takes the generation's. `chat` says that the prompt went
    through the chat template.
    """

    index: int
    item_id: str
    sample: int
    prompt_ids: list[int]
    vanilla: Trace | None = None
    recipe: Recipe | None = None
    reading: Reading | None = None
    chat: bool = False


class Sequence:
    """Invariant: the keys and values of `tokens[:cached]` stand in `pages`.

    Between steps at least the last token is not cached, since its logits are what comes next.

    While `fork` is set, the tokens from there on are a probe's. They have no scores, and the
    slot's state knows nothing of them.
    """

    def __init__(self, request: Request, settings: RowSettings, limit: int) -> None:
        self.request = request
        self.settings = settings
        self.limit = limit
        self.prompt_length = len(request.prompt_ids)
        self.tokens = list(request.prompt_ids)
        self.scores = array("f")  # WIDTH values for each generated token
        self.resets: list[int] = []  # the cuts that set the CUSUM to 0, and that still stand
        self.listed = 0  # likeliest tokens to keep at each position
        self._listings = array("f")  # rows of `Likeliest`, which may run ahead of the tokens

        self.cached = 0
        self.pages = array("i")
        self.page_keys: list[bytes] = []
        self.slot = -1
        self.stale = True  # the slot's state on the device must be written before the next draw

        self.fork = 0  # during a probe: the tokens before it
        self._aside: list[int] = []  # and the kept ones after those

        # Under a recurrent model, a state is set aside after this many tokens, for a cut to start
        # from. At 0 a cut is still exact, and recomputes the sequence.
        self.snapshot_gap = 0

        self.draws = 0  # a backtrack does not rewind it, so a retry gets new noise
        self.cost = 0

    @property
    def kept(self) -> int:
        return len(self.tokens) - self.prompt_length

    @property
    def pending(self) -> int:
        return len(self.tokens) - self.cached

    @property
    def rejoins_at(self) -> int:
        """During a probe: the tokens that will stay cached once it is taken back."""
        return self.fork - (not self._aside)

    @property
    def generated(self) -> list[int]:
        return self.tokens[self.prompt_length :]

    @property
    def shared_keys(self) -> list[bytes]:
        """Of the pages that it may take from others. Tokens whose logits it wants must run."""
        reading = self.request.reading
        return self.page_keys[: (reading.next - 1) // PAGE] if reading else self.page_keys

    def list_ahead(self, rows: ArrayLike) -> None:
        """Rows of `Likeliest` for the next tokens. Those that no token comes to are dropped."""
        del self._listings[len(self.scores) // WIDTH * (1 + 2 * self.listed) :]
        self._listings.frombytes(np.asarray(rows, np.float32).tobytes())

    def likeliest(self, start: int, end: int) -> Likeliest:
        width = 1 + 2 * self.listed
        rows = np.array(self._listings[start * width : end * width], np.float32)
        return Likeliest.of(rows.reshape(-1, width))

    def table(self, start: int = 0) -> np.ndarray:
        """[WIDTH, tokens]: a copy of the scores from that generated token on."""
        return np.array(self.scores[start * WIDTH :], np.float32).reshape(-1, WIDTH).T.copy()

    def latest(self, score: str) -> float:
        return self.scores[SCORES.index(score) - WIDTH] if self.scores else 0.0

    @property
    def cusum(self) -> float:
        """The statistic that the next token adds to."""
        return 0.0 if self.kept in self.resets else self.latest("cusum")

    def append(self, token: int, scores: list[float], forced: bool = False) -> None:
        self.tokens.append(token)
        self.scores.extend(scores)
        self.scores.append(forced)
        self.cost += 1

    def inject(self, tokens: list[int]) -> None:
        """Forced tokens score 0 and move no statistic."""
        scores = [0.0] * (len(SCORES) - 2) + [self.cusum, self.latest("log_e")]
        if self.listed:
            self.list_ahead([forced_row(token, self.listed) for token in tokens])
        for token in tokens:
            self.append(token, scores, forced=True)
        self.stale = True

    def truncate(self, kept: int, reset: bool = False) -> None:
        """Keep that many generated tokens. Their cache entries stay valid."""
        del self.tokens[self.prompt_length + kept :]
        del self.scores[kept * WIDTH :]
        self.resets = [place for place in self.resets if place <= kept] + [kept] * reset
        self.cached = min(self.cached, len(self.tokens))
        self.stale = True

    def branch(self, kept: int, tokens: list[int]) -> None:
        """Put a probe's tokens in place of those after `kept`, in the same cells."""
        self.fork = fork = self.prompt_length + kept
        self._aside, self.tokens[fork:] = self.tokens[fork:], tokens
        self.cached = min(self.cached, fork)

    def rejoin(self) -> None:
        """Take the probe back."""
        self.tokens[self.fork :] = self._aside
        self.cached, self.fork = min(self.cached, self.fork), 0
