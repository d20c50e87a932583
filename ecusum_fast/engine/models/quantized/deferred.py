"""A tensor that stands in transformers' model for weights that are still packed in their file.

Loading renames, reorders and stacks weights, in ways that differ by model. What only moves
whole rows is noted here. Any other operation expands the weights first, so none can go wrong.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch.nn import functional
from torch.utils._pytree import tree_map_only

from ecusum_fast.kernels.linear.packed import PackedKind, PackedWeight
from ecusum_fast.kernels.linear.reference import ExpandingLinear

aten = torch.ops.aten
_COPIES = aten.alias, aten.detach, aten.clone, aten._to_copy
_ALONG_A_DIMENSION = aten.slice, aten.select, aten.cat, aten.stack


@dataclass(eq=False)
class Stored:
    """One matrix of a file. Those of one `kind` and `order` can be stacked."""

    read: Callable[[], PackedWeight]
    shape: tuple[int, int]
    kind: PackedKind
    nbytes: int  # once it is read
    order: bytes = b""  # which tells one order of the inputs from another
    on_expansion: Callable[[], None] = lambda: None
    held: bool = False


def _joined(tensors: Sequence["Deferred"]) -> tuple[tuple[Stored, ...], list[torch.Tensor]]:
    sources = tuple(dict.fromkeys(source for tensor in tensors for source in tensor.sources))
    numbers, places = {source: index for index, source in enumerate(sources)}, []
    for tensor in tensors:
        renumbered, own = torch.tensor([numbers[s] for s in tensor.sources]), tensor.places.clone()
        own[..., 0] = renumbered[own[..., 0]]
        places.append(own)
    return sources, places


class Deferred(torch.Tensor):
    """Its row at an index is row `places[index][1]` of `sources[places[index][0]]`."""

    sources: tuple[Stored, ...]
    places: torch.Tensor
    order: torch.Tensor | None  # see `PackedWeight`

    @classmethod
    def of(
        cls,
        sources: tuple[Stored, ...],
        places: torch.Tensor,
        dtype: torch.dtype = torch.float32,
        order: torch.Tensor | None = None,
    ) -> "Deferred":
        shape = *places.shape[:-1], sources[0].shape[1]
        tensor: Any = cls._make_wrapper_subclass(cls, shape, dtype=dtype, device=places.device)
        tensor.sources, tensor.places, tensor.order = sources, places, order
        return tensor

    @classmethod
    def whole(cls, source: Stored) -> "Deferred":
        rows = torch.arange(source.shape[0], device="cpu")
        return cls.of((source,), torch.stack([torch.zeros_like(rows), rows], dim=1))

    def packed(self) -> PackedWeight:
        """Pack all of its rows, in order."""
        numbers, rows = self.places.reshape(-1, 2).T
        parts = []
        for number in numbers.unique().tolist():
            weight, own = self.sources[number].read(), rows[numbers == number]
            parts.append(weight if torch.equal(own, torch.arange(weight.shape[0])) else weight[own])
        weight = parts.pop() if len(parts) == 1 else PackedWeight.stack(parts)
        parts.clear()
        if (numbers[1:] < numbers[:-1]).any():
            weight = weight[numbers.argsort(stable=True).argsort()]
        if self.order is None:
            return weight
        return replace(weight, order=self.order[weight.order if weight.order is not None else ...])

    def expanded(self) -> torch.Tensor:
        """For good: its sources are reported as expanded."""
        for source in self.sources:
            source.on_expansion()
        return self._values()

    def _values(self) -> torch.Tensor:
        weight, out = self.packed(), torch.empty(self.shape, dtype=self.dtype, device="cpu")
        rows, step = out.view(-1, self.shape[-1]), 1 + ExpandingLinear.slab // self.shape[-1]
        for first in range(0, len(rows), step):
            rows[first : first + step] = weight[first : first + step].expand()
        return out

    def hold(self) -> None:
        """Read the file only once, for a model that is about to be run as it is."""
        for source in self.sources:
            if not source.held:
                source.read, source.held = cache(source.read), True

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Deferred(shape={tuple(self.shape)}, dtype={self.dtype})"

    @classmethod
    def __torch_function__(cls, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """A product and a look-up need no whole expansion."""
        with torch._C.DisableTorchFunctionSubclass():
            if func in (functional.linear, functional.embedding) and len(args) > 1:
                x, weight = args[:2]
                bias = args[2] if len(args) > 2 else (kwargs or {}).get("bias")
                if isinstance(weight, cls) and func is functional.embedding:
                    rows = cls.of(weight.sources, weight.places[x], order=weight.order)
                    return rows.packed().expand().view(rows.shape).to(weight.dtype)
                if isinstance(weight, cls):
                    return ExpandingLinear(weight.packed(), bias)(x)
            return func(*args, **kwargs or {})

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, _types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func._schema.is_mutable and isinstance(args[0], cls):
            raise RuntimeError(f"{func} would change packed weights: set model.expand=true")
        if (moved := _moved(func, args, kwargs)) is not None:
            return moved

        def dense(tensor: "Deferred") -> torch.Tensor:
            return tensor._values() if tensor.sources[0].held else tensor.expanded()

        args, kwargs = tree_map_only(cls, dense, (args, kwargs))
        return func(*args, **kwargs)


def _moved(func: Any, args: Any, kwargs: dict[str, Any]) -> Deferred | None:
    """Return the result of an operation that leaves rows whole, or only reorders the inputs."""
    operation, several = func.overloadpacket, isinstance(args[0], list | tuple)
    tensors = args[0] if several else args[:1]
    if not all(isinstance(tensor, Deferred) for tensor in tensors):
        return None
    first: Deferred = tensors[0]
    if operation in _COPIES and kwargs.get("device", first.device) == first.device:
        return Deferred.of(
            first.sources, first.places, kwargs.get("dtype", first.dtype), first.order
        )
    if operation is aten.index:
        *leading, last = indices = args[1]
        if len(indices) < first.ndim:
            return Deferred.of(first.sources, func(first.places, indices), first.dtype, first.order)
        every = torch.arange(first.shape[-1], device="cpu")
        alone = first.order is None and all(index is None for index in leading)
        if alone and last.dtype == every.dtype and torch.equal(last.sort().values, every):
            return Deferred.of(first.sources, first.places, first.dtype, last.argsort())
    if operation not in _ALONG_A_DIMENSION:
        return None
    dimensions = first.ndim + (operation is aten.stack)
    if (*args, kwargs.get("dim", 0))[1] % dimensions == dimensions - 1:
        return None
    if not several:
        return Deferred.of(first.sources, func(first.places, *args[1:]), first.dtype, first.order)
    kinds = {
        (source.kind, source.order, tensor.dtype) for tensor in tensors for source in tensor.sources
    }
    if len(kinds) > 1 or any(tensor.order is not None for tensor in tensors):
        return None
    sources, places = _joined(tensors)
    return Deferred.of(sources, func(places, *args[1:], **kwargs), first.dtype)
