"""y = x W_e^T + b_e for each pair of a token and an expert e, in plain PyTorch."""

from itertools import pairwise

import torch
from torch.nn.functional import linear

from ecusum_fast.kernels.experts.inputs import ExpertWeights, Groups
from ecusum_fast.kernels.linear.weights import Product


def prepare_experts(weights: ExpertWeights, product: Product = "auto") -> ExpertWeights:
    """GPUs use this form. No library has a product for them to choose."""
    weight = weights.weight
    return weights._replace(weight=weight.contiguous()) if torch.is_tensor(weight) else weights


def experts(x: torch.Tensor, weights: ExpertWeights, groups: Groups) -> torch.Tensor:
    """[pairs, outputs]. `x` has a row for each token, or for each pair."""
    (weight, bias), spread = weights, len(groups.order) // max(1, len(x))
    out = x.new_zeros((len(groups.order), weight.shape[1]))
    for expert, (start, stop) in enumerate(pairwise(groups.starts.tolist())):
        if start < stop:
            pairs = groups.order[start:stop]
            shift = None if bias is None else bias[expert].float()
            rows = x[pairs // spread].float()
            out[pairs] = linear(rows, weight[expert].float(), shift).to(x.dtype)
    return out
