"""y_t = silu(bias + sum over j of w_j x_(t - width + 1 + j)) in plain PyTorch, a run at a time."""

import torch
from torch.nn.functional import silu

from ecusum_fast.kernels.convolution.inputs import Filter
from ecusum_fast.kernels.support.runs import Memory, Runs


def convolution(x: torch.Tensor, taps: Filter, memory: Memory, runs: Runs) -> torch.Tensor:
    """[tokens, channels] to the same. The rows of `x` need not touch. Sums are float32."""
    (width, channels), out = taps.weight.shape, x.new_zeros(x.shape)
    log = memory.log[:, :channels]
    states = memory.states.unflatten(1, (-1, memory.log.shape[1]))[:, : width - 1, :channels]
    for first, size, drafted, source, target, replayed, read, written in runs.table.tolist():
        if not size:
            continue
        own = x[first : first + size + drafted].float()
        before = states[source] if source >= 0 else torch.zeros_like(states[0])
        inputs = torch.cat([before, log[read : read + replayed], own])[replayed:]
        y = (inputs.unfold(0, width, 1) * taps.weight.T).sum(-1)
        y = y if taps.bias is None else y + taps.bias
        out[first : first + len(own)] = silu(y) if taps.silu else y
        states[target], log[written : written + drafted] = inputs[size:][: width - 1], own[size:]
    return out
