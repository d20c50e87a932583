"""Kernels with a small fault planted in them."""

from functools import wraps

import torch

from ecusum_fast.kernels.decode_step.layout import LOGPROB
from ecusum_fast.kernels.forms import OPERATIONS
from ecusum_fast.kernels.score import layout as score_layout

KERNELS = (*OPERATIONS, "linear")
# These write to an argument: its place, and the column of a log-probability in it.
_WRITTEN = {"decode_step": (3, LOGPROB), "greedy": (3, LOGPROB), "score": (4, score_layout.LOGPROB)}


class _Product:
    def __init__(self, product):
        vars(self)["product"] = product

    def __call__(self, x):
        return self.product(x) * 1.05

    def __getattr__(self, name):
        return getattr(self.product, name)


def field_of(name):
    return "prepare_linear" if name == "linear" else name


def too_large(name, kernel):
    """The kernel, with a result that is 5% too large."""

    @wraps(kernel)
    def faulty(*arguments, **options):
        result = kernel(*arguments, **options)
        if name in _WRITTEN:
            place, column = _WRITTEN[name]
            arguments[place][:, column] *= 1.05
        elif name == "divergence":
            return result * torch.tensor([1.05] + [1] * (result.shape[1] - 1))
        elif name == "linear":
            return _Product(result)
        else:
            return (result[0] * 1.05, result[1]) if name == "norm" else result * 1.05

    return faulty
