"""On a CPU, one kernel for each norm and each gated MLP that is found to compute the usual thing.

No graph hides PyTorch's many small operations there, and they cost as much as the products do. A
module is known by what it gives on trial inputs, small and large, and never by its name alone.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.nn.functional import silu

from ecusum_fast.engine.models.general.reference import InFloat32
from ecusum_fast.engine.models.placement import Placement

_MLP = "gate_proj", "up_proj", "down_proj"


class OnArrays(torch.nn.Module):
    """Calls a function of [rows, columns] arrays, without the cost of a module's hooks."""

    def __init__(self, function: Callable[[Any], Any], weight: torch.Tensor | None) -> None:
        super().__init__()
        self.function, self.weight = function, weight

    def __call__(self, x: torch.Tensor) -> torch.Tensor:  # type: ignore[override]
        values = (x if x.dtype is torch.float32 else x.float()).numpy()
        out = self.function(values.reshape(-1, values.shape[-1]))
        return torch.from_numpy(out.reshape(*values.shape[:-1], out.shape[-1]))


def _computes(module: Any, formula: Callable[[torch.Tensor], torch.Tensor], width: int) -> bool:
    sizes = torch.tensor([1e-3, 1.0, 30.0, 1e3])[:, None, None]
    x = torch.randn(4, 1, width, generator=torch.Generator().manual_seed(0)) * sizes
    try:
        with torch.no_grad(), InFloat32():
            theirs, ours = module(x.clone()), formula(x)
            return bool(((theirs - ours).abs() <= 1e-5 * ours.abs().amax(-1, keepdim=True)).all())
    except (TypeError, RuntimeError):  # It takes or gives something else.
        return False


def _norm(module: Any, place: Placement) -> OnArrays | None:
    weights = list(module.parameters())
    eps = getattr(module, "variance_epsilon", getattr(module, "eps", None))
    if module._modules or len(weights) != 1 or weights[0].ndim != 1 or not isinstance(eps, float):
        return None
    if len(inspect.signature(module.forward).parameters) > 1:  # Mamba's may be given a gate.
        return None
    width, own = len(weights[0]), weights[0].detach().float()

    def fits(offset: int) -> bool:
        return _computes(module, lambda x: torch.rms_norm(x, [width], own + offset, eps), width)

    if (offset := next(filter(fits, (0, 1)), None)) is None:  # Gemma stores its gains less one.
        return None
    weight, norm = place.vector(weights[0]), place.kernels.norm
    gains = (weight + offset).numpy()
    return OnArrays(lambda x: norm(x, np.zeros(x.shape, np.float32), gains, None, eps)[0], weight)


def _mlp(module: Any, place: Placement, source: Callable[[Any], Any]) -> OnArrays | None:
    if not set(_MLP) <= module._modules.keys() <= {*_MLP, "act_fn"}:
        return None
    gate, up, down = (module._modules[name] for name in _MLP)
    if None in map(source, (gate, up, down)):
        return None
    if not _computes(module, lambda x: down(silu(gate(x)) * up(x)), source(gate).in_features):
        return None
    first, second = place.linear(source(gate), source(up)), place.linear(source(down))
    activation = place.kernels.activation
    return OnArrays(lambda x: second(activation(first(x), True)), None)


def shortcut(module: Any, place: Placement, source: Callable[[Any], Any]) -> OnArrays | None:
    """`source` gives the weights' module of a projection that may be placed, and else None."""
    return _norm(module, place) or _mlp(module, place, source)
