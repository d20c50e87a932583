"""What a step costs, and so which drafted tokens pay for their rows.

It is a model and no measurement, so that a run schedules the same steps each time. In 16 bits a
step's shape can change its rounding, and with that a seeded run's tokens.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ecusum_fast.engine.models.network import AnyNetwork
from ecusum_fast.kernels.convolution.inputs import Taps

FIXED = 0.1  # what a step takes beside its products and its attention, in reads of the weights
WORTHWHILE = 1.02  # The model is too rough to chase a smaller gain.
# A GPU's operations in the time of reading one byte, with matrix instructions and without.
_MATRIX_RATE, _SCALAR_RATE = 100, 16


@dataclass(frozen=True)
class Work:
    """A network's sizes, in numbers of values. A product takes two operations for each."""

    weights: int  # that a row which draws is multiplied by, the head's included
    head: int
    cache: int  # keys and values for each token of context
    attention: int  # products of a row with each token of its context
    state: int = 0  # a sequence's recurrent state, in float32
    narrowing: float = 1.0  # see `Shape`
    attention_price: float = 1.0  # of one of attention's multiplications, over one of a product's

    @classmethod
    def of(cls, network: AnyNetwork) -> "Work":
        shape, layers = network.shape, network.attentions
        cache = 2 * sum(a.kv_heads * a.head_dim for a in layers)
        attention = 2 * sum(a.heads * a.head_dim for a in layers)
        feed_forward = (2 + shape.gated) * shape.intermediate
        # A recurrent layer has one convolution, and projections of about twice its channels.
        mixers = [2 * carry.channels for carry in network.carries if isinstance(carry, Taps)]
        width = attention + cache + sum(mixers) + feed_forward * (len(layers) + len(mixers))
        head, state = shape.hidden * shape.logits, sum(c.state_size for c in network.carries)
        sizes = shape.hidden * width + head, head, cache, attention, state
        return cls(*sizes, shape.narrowing, _attention_price(network))


def _attention_price(network: AnyNetwork) -> float:
    """Before sm_80 cuBLAS has matrix instructions, and Triton's attention has none."""
    if network.kernels.name != "triton" or network.dtype.itemsize == 4:
        return 1.0
    from ecusum_fast.kernels.support.triton_launch import has_mma

    group = max(a.heads // a.kv_heads for a in network.attentions)
    padding = (1 << (group - 1).bit_length()) / group  # A token's rows fill a power of two.
    return 1.0 if has_mma(network.device) else padding * _MATRIX_RATE / _SCALAR_RATE


def free_rows(network: AnyNetwork) -> float:
    """Estimate how many rows a product takes in the time that reading its weights does.

    The guesses are low for each kind of device, since drafting too little loses nothing against
    plain decoding.
    """
    if network.shape.experts:  # Another row reads other experts.
        return 1.0
    size = network.dtype.itemsize
    if network.device.type != "cuda":
        operations_per_byte = 6
    elif size == 4:  # No matrix instructions.
        operations_per_byte = _SCALAR_RATE
    else:
        hopper = torch.cuda.get_device_capability(network.device)[0] in (9, 10)
        operations_per_byte = 200 if hopper else _MATRIX_RATE
    # Unpacking takes time too, which a second row shares.
    return max(2.0, operations_per_byte * size * network.shape.narrowing / 2)


def _overlapped(reading: float, multiplying: Any) -> Any:
    """Return the longer of two times, and a quarter more where they are equal."""
    return (reading**3 + multiplying**3) ** (1 / 3)


@dataclass(frozen=True)
class Step:
    """One step before its drafts. Times count in reads of the weights."""

    work: Work
    free_rows: float
    rows: int
    context: int  # over all of its sequences
    sequences: int

    def time(self, drafted: Any) -> Any:
        work, busy = self.work, (self.rows + drafted) / self.free_rows
        reading = work.weights * work.narrowing
        attended = work.attention * self.context / self.sequences
        attending = busy * work.narrowing * attended * work.attention_price
        attention = _overlapped(float(work.cache * self.context), attending)
        carrying = 4 * work.state * self.sequences  # read and written, at twice a weight's size
        return FIXED + _overlapped(1.0, busy) + (attention + carrying) / reading

    def break_even(self) -> float:
        """Return the gain at which a first drafted token pays. Later ones need more."""
        return self.rows * (self.time(1) / self.time(0) - 1)

    def best(self, drafted: np.ndarray, gains: np.ndarray) -> int:
        """Return the choice that gives the most tokens a second. The first is to draft nothing."""
        rates = (self.rows + gains) / self.time(drafted)
        choice = int(rates.argmax())
        return choice if rates[choice] >= WORTHWHILE * rates[0] else 0
