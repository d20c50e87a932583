"""S = decay S + u k^T and y = S q in plain PyTorch, a token at a time."""

import torch
from torch.nn.functional import softplus

from ecusum_fast.kernels.recurrence.inputs import NORM_EPS, Rule, Tokens
from ecusum_fast.kernels.support.runs import Memory, Runs


def _unit(x: torch.Tensor) -> torch.Tensor:
    return x * (x.square().sum(-1, keepdim=True) + NORM_EPS).rsqrt()


def recurrence(tokens: Tokens, rule: Rule, memory: Memory, runs: Runs) -> torch.Tensor:
    """[tokens, value heads * value dim], computed in float32.

    With dt = softplus(step + bias) within the limits, decay = exp(rate dt). The update u is
    sigmoid(strength) (v - decay S k) under the delta rule, where k has length 1 and q has length
    key_dim^-0.5. Under Mamba-2 it is dt v, and y gains skip v.
    """
    h, out = rule.sizes, tokens.value.new_zeros(tokens.value.shape)
    query, key = (x.float().unflatten(1, (h.key_heads, -1)) for x in tokens[:2])
    value = tokens.value.float().unflatten(1, (h.value_heads, -1))
    if h.delta:
        query, key = _unit(query) * h.key_dim**-0.5, _unit(key)
    steps = softplus(tokens.step.float() + rule.bias).clamp(*rule.limits)
    decays, shape = (rule.rate * steps).exp(), (h.value_heads, h.value_dim, h.key_dim)
    states = memory.states[:, : h.values * h.key_dim].unflatten(1, shape)
    widths = [h.keys, h.values, h.value_heads]
    log = memory.log[:, : sum(widths)]

    def by_value_head(x: torch.Tensor) -> torch.Tensor:
        return x.view(h.key_heads, 1, -1).repeat_interleave(h.value_heads // h.key_heads, 0)

    def advance(state: torch.Tensor, entry: torch.Tensor) -> torch.Tensor:
        k, u, decay = entry.split(widths)
        return state * decay[:, None, None] + u.view(h.value_heads, -1, 1) * by_value_head(k)

    for first, size, drafted, source, target, replayed, read, written in runs.table.tolist():
        state = states[source] if source >= 0 else torch.zeros_like(states[0])
        for row in range(read, read + replayed):
            state = advance(state, log[row])
        for offset, t in enumerate(range(first, first + size + drafted)):
            if tokens.strength is None:
                update = steps[t, :, None] * value[t]
            else:
                recalled = decays[t, :, None] * (state * by_value_head(key[t])).sum(-1)
                update = tokens.strength[t, :, None].float().sigmoid() * (value[t] - recalled)
            entry = torch.cat([key[t].flatten(), update.flatten(), decays[t]])
            state = advance(state, entry)
            y = (state * by_value_head(query[t])).sum(-1)
            out[t] = (y if rule.skip is None else y + rule.skip[:, None] * value[t]).flatten()
            if offset == size - 1:
                states[target] = state
            elif offset >= size:
                log[written + offset - size] = entry
    return out
