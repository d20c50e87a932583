"""The convolution and the recurrence over whole sequences, however their runs are cut."""

import math

import pytest
import torch
from torch.nn.functional import conv1d, silu, softplus
from transformers.models.qwen3_next.modeling_qwen3_next import torch_recurrent_gated_delta_rule

from ecusum_fast.engine.models.recurrent import columns
from ecusum_fast.kernels.convolution.inputs import Filter
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.recurrence.inputs import Heads, Rule, Tokens
from ecusum_fast.kernels.support.runs import Runs, allocate_memory

LENGTH = 44
# For each step: the tokens that stand, the guesses that hold, and the wrong ones after those.
WHOLE = [(LENGTH, 0, 0)]
CUT = [(1, 0, 0), (1, 1, 2), (17, 0, 1), (16, 3, 0), (1, 0, 0), (2, 1, 0), (1, 0, 0)]


def in_steps(call, x, sizes, device, steps):
    """Each step writes a new state. Wrong guesses are NaN, as is all that was never written."""
    memory = allocate_memory(2, 6, sizes.state_size, sizes.log_size, device)
    memory.states.fill_(math.nan), memory.log.fill_(math.nan)
    outputs, done, source, replayed = [], 0, -1, 0
    for index, (size, held, wrong) in enumerate(steps):
        rows = torch.cat([x[done : done + size + held], x[:wrong] * math.nan]).to(device)
        half = index % 2
        run = [0, size, held + wrong, source, half, replayed, 3 - 3 * half, 3 * half]
        runs = Runs(torch.tensor([run], dtype=torch.int32, device=device), len(rows) == 1)
        outputs.append(call(rows, memory, runs)[: size + held].cpu())
        done, source, replayed = done + size + held, half, held
    return torch.cat(outputs)


def random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(math.prod(shape)))


@pytest.mark.parametrize(("width", "activated"), [(4, True), (3, False), (1, True)])
def test_the_convolution_is_pytorch_s(form, width, activated):
    (kernels, device), x, weight, bias = form, random(LENGTH, 37), random(width, 37), random(37)
    expected = conv1d(x.T[None], weight.T[:, None], bias, padding=width - 1, groups=37)
    expected = expected[0, :, :LENGTH].T
    taps = Filter(weight.to(device), bias.to(device), activated)
    actual = in_steps(lambda x, *a: kernels.convolution(x, taps, *a), x, taps.sizes, device, CUT)
    torch.testing.assert_close(actual, silu(expected) if activated else expected)


def scan(form, rule, x, steps):
    (kernels, device), h = form, rule.sizes
    rule = Rule(*(part.to(device) if torch.is_tensor(part) else part for part in rule))

    def call(rows, memory, runs):
        parts = columns(rows, h.keys, h.keys, h.values, h.value_heads, h.value_heads)
        return kernels.recurrence(Tokens(*parts[: 4 + h.delta]), rule, memory, runs)

    return in_steps(call, x, h, device, steps)


def delta_case(looping=False):
    h = Heads(key_heads=2, value_heads=4, key_dim=40, value_dim=10)
    x, rate = random(LENGTH, 2 * h.keys + h.values + 8), torch.tensor([-1e-3, -0.1, -1.0, -60.0])
    if looping:  # One key again and again at full strength, the worst case for a block's inverse.
        x[:, h.keys : 2 * h.keys], x[:, -4:] = x[0, h.keys : 2 * h.keys].clone(), 9.0
    return Rule(h, rate, random(4)), x


@pytest.mark.parametrize(("steps", "looping"), [(CUT, False), (WHOLE, True)])
def test_the_delta_rule_is_transformers(form, steps, looping):
    rule, x = delta_case(looping)
    query, key, value, step, strength = columns(x, 80, 80, 40, 4, 4)
    expected, _ = torch_recurrent_gated_delta_rule(
        *(part.reshape(1, LENGTH, 2, 40).repeat_interleave(2, 2) for part in (query, key)),
        value.reshape(1, LENGTH, 4, 10),
        g=(rule.rate * softplus(step + rule.bias))[None],
        beta=strength.sigmoid()[None],
        use_qk_l2norm_in_kernel=True,
    )
    torch.testing.assert_close(
        scan(form, rule, x, steps), expected[0].flatten(1), atol=2e-6, rtol=1e-4
    )


def test_mamba_s_scan_is_a_sum_over_earlier_tokens(form):
    h = Heads(key_heads=1, value_heads=2, key_dim=7, value_dim=18, delta=False)
    rule = Rule(h, torch.tensor([-0.05, -2.0]), random(2), random(1, 2)[0] + 1, limits=(0.3, 1.5))
    x = random(LENGTH, 54)
    query, key, value, step = columns(x.double(), 7, 7, 36, 2)
    value, step = value.view(-1, 2, 18), softplus(step + rule.bias).clamp(0.3, 1.5)
    logs = (rule.rate * step).cumsum(0).T
    weights = ((logs[:, :, None] - logs[:, None]).exp() * (query @ key.T)).tril() * step.T[:, None]
    expected = torch.einsum("hts,shd->thd", weights, value) + rule.skip[:, None] * value
    actual = scan(form, rule, x, CUT).double()
    torch.testing.assert_close(actual, expected.flatten(1), atol=1e-4, rtol=1e-4)


def test_on_a_cpu_neither_cuts_nor_drafts_change_a_bit():
    form = load_kernels("cpu"), torch.device("cpu")
    assert torch.equal(scan(form, *delta_case(), CUT), scan(form, *delta_case(), WHOLE))


def test_the_gates(form):
    (kernels, device), (x, z), weight = form, random(2, 3, 60), random(20)
    given = [part.to(device) for part in (x, z, weight)]
    torch.testing.assert_close(kernels.gate(*given[:2]).cpu(), x / (1 + (-z).exp()))
    heads = x.view(3, 3, 20)
    normal = heads / (heads.square().mean(-1, keepdim=True) + 0.1).sqrt() * weight
    torch.testing.assert_close(kernels.gate(*given, 0.1).cpu(), normal.flatten(1) * silu(z))
