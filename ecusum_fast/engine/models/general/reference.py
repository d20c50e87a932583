"""transformers' own logits in float32, whatever the weights are stored in."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn.functional import linear
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from ecusum_fast.engine.models.general.attention import use_attention

_NARROW = torch.float16, torch.bfloat16
_PICKS = torch.nn.functional.embedding, torch.Tensor.__getitem__  # They need no whole copy.
_SLAB = 1 << 24  # weights of a projection that are widened at a time


def _widened(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.float() if value.dtype in _NARROW else value
    return torch.float32 if isinstance(value, torch.dtype) and value in _NARROW else value


def _in_slabs(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> Any:
    step = max(1, _SLAB // weight.shape[1])  # An outer `InFloat32` would widen all for a `split`.
    slabs = (weight[first : first + step] for first in range(0, weight.shape[0], step))
    y = torch.cat([linear(_widened(x), _widened(slab)) for slab in slabs], dim=-1)
    return y if bias is None else y + _widened(bias)


class InFloat32(TorchFunctionMode):
    """Widens each 16-bit tensor as it is used, so that no second copy of a model is ever held."""

    def __torch_function__(self, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        plain = func is linear and not kwargs and type(args[1]) is torch.nn.Parameter
        if plain and args[1].shape.numel() > _SLAB:  # A float32 head can outweigh all the layers.
            return _in_slabs(*args)
        if func not in _PICKS and func.__name__ != "__get__":
            args, kwargs = tree_map(_widened, (args, kwargs))
        result = func(*args, **kwargs or {})
        return _widened(result) if func in _PICKS else result


def sharing_weights(model: Any) -> Any:
    """Return a copy whose modules may be changed. Its tensors are the model's own."""
    tensors = (*model.parameters(), *model.buffers())
    return copy.deepcopy(model, {id(tensor): tensor for tensor in tensors}).eval()


@contextmanager
def full_precision() -> Iterator[None]:
    """A caller may have let the GPU round float32 products."""
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        with torch.no_grad():
            yield
    finally:
        torch.set_float32_matmul_precision(before)


def own_logits(model: Any, ids: Sequence[int]) -> torch.Tensor:
    """Return [len(ids), logits] under eager attention, which alone applies every argument."""
    use_attention(model, "eager")
    tokens = torch.tensor([list(ids)], device=model.get_input_embeddings().weight.device)
    with full_precision(), InFloat32():
        return model(input_ids=tokens, use_cache=False).logits[0].float()
