import pytest
import torch
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

from ecusum_fast.kernels.experts.inputs import ExpertWeights, Mxfp4Weight, group_pairs


def multiplied(form, weights, x, chosen):
    kernels, device = form
    groups = group_pairs(chosen.to(device), weights.weight.shape[0])
    return kernels.experts(x.to(device), kernels.prepare_experts(weights), groups).cpu()


@pytest.mark.parametrize("tokens", [1, 150])
def test_each_pair_gets_its_own_expert_s_product(form, tokens):
    """One expert takes every token, which is more than a task or a tile, and one takes none."""
    torch.manual_seed(0)
    weight, bias, x = torch.randn(5, 70, 45), torch.randn(5, 70), torch.randn(tokens, 45)
    chosen = torch.stack([torch.full((tokens,), 4), torch.randint(1, 4, (tokens,))], dim=1)
    expected = (torch.einsum("tkoi,ti->tko", weight[chosen], x) + bias[chosen]).flatten(0, 1)
    weights = ExpertWeights(weight.to(form[1]), bias.to(form[1]))
    for rows in x, x.repeat_interleave(2, dim=0):
        actual = multiplied(form, weights, rows, chosen)
        torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)


def test_mxfp4_weights_are_exactly_those_that_transformers_unpacks(form):
    torch.manual_seed(0)
    blocks = torch.randint(256, (2, 20, 9, 16), dtype=torch.uint8)
    exponents = torch.randint(110, 135, (2, 20, 9), dtype=torch.uint8)
    expected = convert_moe_packed_tensors(blocks, exponents, dtype=torch.float32)
    weights = ExpertWeights(Mxfp4Weight(blocks.flatten(2).to(form[1]), exponents.to(form[1])))
    picked = torch.arange(0, 288, 7)
    chosen = torch.tensor([[0, 1]] * len(picked))
    actual = multiplied(form, weights, torch.eye(288)[picked], chosen)
    assert torch.equal(actual.view(-1, 2, 20), expected[:, picked].transpose(0, 1))
