"""What the decode step keeps on the device: each sequence's settings and recent history."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ecusum_fast.kernels.decode_step import layout


@dataclass(frozen=True, kw_only=True)
class RowSettings:
    """Everything that may differ between two rows of a batch. Defaults are the method's."""

    key: int = 0  # 64 bits for Philox
    temperature: float = 0.6
    min_p: float = 0.05
    top_k: int = 0
    top_p: float = 1.0
    presence_penalty: float = 0.0  # subtracted from the logits of the row's own tokens
    penalty: float = 0.0  # subtracted from the logits of `DecodeState.marked`
    block_until: int = 0  # while the sequence is shorter, no token may repeat an n-gram
    block_ngram: int = 4
    monitored: bool = True
    ngram: int = 4
    window: int = 128
    spike_window: int = 64
    spike_warmup: int = 8
    spike_sigmas: float = 3.0
    spike_floor: float = 0.1
    w_rep: float = 0.7
    w_ent: float = 0.3
    mu0: float = 0.41
    lambda_: float = 0.5
    tau: float = math.log(20)
    log_e_limit: float = math.log(20)
    frequency_penalty: float = 0.0  # subtracted from the row's own tokens, once for each time
    repetition_penalty: float = 1.0  # scales the logits of those and of the prompt's, downwards
    banned: tuple[tuple[int, ...], ...] = ()  # n-grams that no token may complete
    measures_plain: bool = False  # whether the record gets the plain softmax's two scores

    def __post_init__(self) -> None:
        if not 0 <= self.min_p <= 1:
            raise ValueError(f"min_p must lie in [0, 1], not {self.min_p}")
        if not 0 < self.top_p <= 1:
            raise ValueError(f"top_p must lie in (0, 1], not {self.top_p}")
        if self.top_k < 0:
            raise ValueError(f"top_k must be at least 0, not {self.top_k}")
        if not 0 <= self.temperature < math.inf:
            raise ValueError(f"temperature must be finite and at least 0, not {self.temperature}")
        if not 0 < self.repetition_penalty < math.inf:
            raise ValueError(f"repetition_penalty must be above 0, not {self.repetition_penalty}")
        if len(self.banned) > layout.MOST_BANS:
            raise ValueError(f"at most {layout.MOST_BANS} n-grams can be banned")
        if not all(1 <= len(ngram) <= layout.BAN_WIDTH for ngram in self.banned):
            raise ValueError(f"a banned n-gram has 1 to {layout.BAN_WIDTH} tokens")

    @property
    def penalises_history(self) -> bool:
        return bool(self.presence_penalty or self.frequency_penalty or self.repetition_penalty != 1)


class Cuts(NamedTuple):
    """Which tokens a sampler keeps, as the kernels take it. The defaults are a plain softmax."""

    scale: float = 1.0  # 1 / T, or 0 for greedy
    cut: float = -math.inf  # min-p's, on logit - max logit
    top_k: int = 0
    top_p: float = 1.0

    @classmethod
    def of(cls, s: RowSettings, vocab: int) -> "Cuts":
        if s.temperature == 0:
            return cls(0.0, 0.0)
        temperature = min(max(s.temperature, 1e-30), 1e30)
        cut = temperature * math.log(s.min_p) if s.min_p else -math.inf
        return cls(1 / temperature, cut, s.top_k if s.top_k < vocab else 0, max(s.top_p, 1e-30))

    @property
    def floor(self) -> float:
        """The lowest gap that has any weight in float32."""
        return max(self.cut, layout.LOWEST_Z / self.scale) if self.scale else self.cut


PLAIN = Cuts()


def check_width(logits: torch.Tensor, vocab: int) -> None:
    """The compiled forms read `vocab` logits from each row, and check no bounds."""
    if logits.shape[1] < vocab:
        raise ValueError(f"{logits.shape[1]} logits are too few for {vocab} tokens")


def _power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()


class DecodeState:
    """One row for each slot. The step advances a row; `load` rewrites it, as after a backtrack.

    Ids at or past `vocab` count nowhere. `window` is the longest window that a row will use.
    """

    def __init__(
        self, slots: int, vocab: int, device: torch.device | str, window: int = 128
    ) -> None:
        self.vocab = vocab
        self.ring = _power_of_two(max(window, 128))
        self.tiles = -(-vocab // layout.TILE)
        self.ints = torch.zeros(slots, layout.TOKENS + self.ring, dtype=torch.int32, device=device)
        self.floats = torch.zeros(
            slots, layout.ENTROPIES + self.ring, dtype=torch.float32, device=device
        )
        self.marked = torch.zeros(self.tiles * layout.TILE, dtype=torch.int8, device=device)
        # How a row has met each token. Only rows that penalise their history keep theirs current.
        self.seen = self.ints.new_zeros(slots, len(self.marked))

    def check(self, logits: torch.Tensor) -> None:
        check_width(logits, self.vocab)

    def mark(self, token_ids: Sequence[int]) -> None:
        """Choose the tokens that a row's penalty applies to."""
        self.marked.zero_()
        self.marked[torch.tensor(token_ids, dtype=torch.long, device=self.marked.device)] = 1

    def load(
        self,
        slot: int,
        settings: RowSettings,
        tokens: Sequence[int] = (),
        entropies: Sequence[float] = (),
        *,
        draws: int = 0,
        cusum: float = 0.0,
        log_e: float = 0.0,
        prompt: Sequence[int] = (),
    ) -> None:
        """Put a sequence in `slot`, given its generated tokens and their entropies."""
        s = settings
        if max(s.window, s.spike_window) > self.ring:
            raise ValueError(f"a window is longer than the {self.ring} tokens that the state keeps")
        ints = np.zeros(self.ints.shape[1], np.int32)
        ints[[layout.KEY_LOW, layout.KEY_HIGH, layout.DRAWS]] = np.array(
            [s.key & 0xFFFFFFFF, s.key >> 32, draws], np.uint32
        ).view(np.int32)
        ints[layout.LENGTH], ints[layout.MONITORED] = len(tokens), s.monitored
        ints[layout.NGRAM], ints[layout.WINDOW] = s.ngram, s.window
        ints[layout.SPIKE_WINDOW], ints[layout.SPIKE_WARMUP] = s.spike_window, s.spike_warmup
        ints[layout.BLOCK_UNTIL], ints[layout.BLOCK_NGRAM] = s.block_until, s.block_ngram
        ints[layout.MEASURES_PLAIN], ints[layout.BAN_COUNT] = s.measures_plain, len(s.banned)
        for number, ngram in enumerate(s.banned, start=1):
            end = layout.BANS + number * layout.BAN_WIDTH
            ints[end - layout.BAN_WIDTH : end] = (-1,) * (layout.BAN_WIDTH - len(ngram)) + ngram

        floats = np.zeros(self.floats.shape[1], np.float32)
        cuts = Cuts.of(s, self.vocab)
        # The cut is rounded once, here, so that every form keeps the very same tokens.
        floats[layout.INVERSE_TEMPERATURE], floats[layout.CUT] = cuts.scale, cuts.floor
        floats[layout.TOP_P], ints[layout.TOP_K] = cuts.top_p, cuts.top_k
        floats[layout.FREQUENCY_PENALTY] = s.frequency_penalty
        floats[layout.REPETITION_PENALTY] = s.repetition_penalty
        floats[layout.PENALTY], floats[layout.PRESENCE_PENALTY] = s.penalty, s.presence_penalty
        floats[layout.REPETITION_WEIGHT], floats[layout.SPIKE_WEIGHT] = s.w_rep, s.w_ent
        floats[layout.SPIKE_SIGMAS], floats[layout.SPIKE_FLOOR] = s.spike_sigmas, s.spike_floor
        floats[layout.MU0], floats[layout.LAMBDA] = s.mu0, s.lambda_
        floats[layout.TAU], floats[layout.LOG_E_LIMIT] = s.tau, s.log_e_limit
        floats[layout.CUSUM], floats[layout.LOG_E] = cusum, log_e

        first = max(0, len(tokens) - self.ring)
        places = np.arange(first, len(tokens)) % self.ring
        ints[layout.TOKENS + places] = tokens[first:]
        floats[layout.ENTROPIES + places] = np.nan_to_num(entropies[first:])  # NaN is unknown.
        # CUDA stages pageable memory before the call returns, so no copy waits for the GPU.
        self.ints[slot].copy_(torch.from_numpy(ints), non_blocking=True)
        self.floats[slot].copy_(torch.from_numpy(floats), non_blocking=True)
        if s.penalises_history:
            seen, given = np.zeros(self.seen.shape[1], np.int32), np.asarray(prompt, np.int64)
            seen[given[given < self.vocab]] = layout.IN_PROMPT
            np.add.at(seen, np.asarray(tokens, np.int64), layout.GENERATED)
            self.seen[slot].copy_(torch.from_numpy(seen), non_blocking=True)
