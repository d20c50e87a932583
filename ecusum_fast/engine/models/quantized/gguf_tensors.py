"""A GGUF file's matrices, one at a time: deferred where kernels read them, or else expanded."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from ecusum_fast.engine.models.checkpoint import page_releaser
from ecusum_fast.engine.models.quantized.deferred import Deferred, Stored
from ecusum_fast.engine.models.quantized.expansion import Lazy, Tally
from ecusum_fast.engine.models.quantized.gguf_conversion import outline_file
from ecusum_fast.engine.models.quantized.nvfp4 import nvfp4_coding, repack
from ecusum_fast.kernels.linear.packed import PackedKind, PackedWeight

_AT_A_TIME = 1 << 23  # weights
# transformers' converters that do nothing to a matrix but move and stack whole rows.
_MOVE_ROWS = {f"{name}TensorProcessor" for name in ("Llama", "Qwen2Moe", "Gemma2", "Nemotron")}


def _shape(tensor: Any) -> tuple[int, ...]:
    return tuple(tensor.shape.tolist()[::-1])


def is_quantized(tensor: Any) -> bool:
    return tensor.tensor_type.name not in ("F32", "F16", "BF16")


def moves_only_rows(architecture: str) -> bool:
    from transformers.modeling_gguf_pytorch_utils import TENSOR_PROCESSORS

    converter = TENSOR_PROCESSORS.get(architecture)
    return converter is None or converter.__name__ in _MOVE_ROWS


def with_gate_and_up_apart(tensors: Sequence[Any], scales: dict[str, np.ndarray]) -> Iterator[Any]:
    """Yield the tensors, with each fused stack of Qwen's experts as the two that it joins."""
    for tensor in tensors:
        if not tensor.name.endswith("ffn_gate_up_exps.weight"):
            yield tensor
            continue
        shape, sizes = tensor.shape // [1, 2, 1], (tensor.n_elements // 2, tensor.n_bytes // 2)
        for half, data in zip(("gate", "up"), np.split(tensor.data, 2, axis=1), strict=True):
            name = tensor.name.replace("gate_up", half)
            if tensor.name in scales:
                scales[name] = scales[tensor.name]
            yield tensor._replace(
                name=name, shape=shape.astype(int), n_elements=sizes[0], n_bytes=sizes[1], data=data
            )


def convertible_names(architecture: str, skeleton: Any) -> set[str]:
    """Return the names of the tensors that transformers' general converter has a place for."""
    from transformers import modeling_gguf_pytorch_utils as converters

    converter = converters.TENSOR_PROCESSORS.get(architecture, converters.TensorProcessor)
    return set(converters.get_gguf_hf_weights_map(skeleton, converter(config={})))


@dataclass(frozen=True)
class Matrices:
    """Its methods take a `gguf.ReaderTensor`. Leading dimensions count as further rows."""

    keep: bool
    tally: Tally
    scales: Mapping[str, np.ndarray]  # by a matrix's name: its multiplier, or one for each expert
    release: Callable[[Any], None] = field(default_factory=page_releaser)

    def _in_slabs(self, tensor: Any, convert: Callable[[np.ndarray], Any]) -> list[Any]:
        rows, parts = tensor.data.reshape(-1, tensor.data.shape[-1]), []
        step = 1 + _AT_A_TIME // _shape(tensor)[-1]
        for first in range(0, len(rows), step):
            parts.append(convert(np.array(rows[first : first + step])))
            self.release([rows[first : first + step]])
        return parts

    def _row_scales(self, tensor: Any) -> torch.Tensor:
        """Return the multiplier of each row, as a column."""
        scales = torch.tensor(self.scales.get(tensor.name, [1.0])).float().flatten()
        return scales.repeat_interleave(math.prod(_shape(tensor)[:-1]) // len(scales))[:, None]

    def _nvfp4(self, tensor: Any) -> PackedWeight:
        from ecusum_fast.engine.models.quantized.gguf_blocks import nvfp4_fields

        slabs = self._in_slabs(tensor, lambda raw: repack(*nvfp4_fields(raw), torch.ones(1)))
        weight = slabs[0] if len(slabs) == 1 else PackedWeight.stack(slabs)
        weight.scales.mul_(self._row_scales(tensor))
        return weight

    def stored(self, tensor: Any) -> Stored | None:
        from ecusum_fast.engine.models.quantized.gguf_blocks import BLOCK_TYPES

        kind, (*rows, inputs) = BLOCK_TYPES.get(tensor.tensor_type.name), _shape(tensor)
        if not self.keep or not rows:
            return None
        if tensor.tensor_type.name == "NVFP4":
            packed = PackedKind(nvfp4_coding(inputs), torch.float32, inputs)
            shape = math.prod(rows), inputs
            return Stored(partial(self._nvfp4, tensor), shape, packed, tensor.n_bytes)
        if kind is None or tensor.name in self.scales:
            return None

        def read() -> PackedWeight:
            parts = self._in_slabs(tensor, lambda raw: kind.repack(torch.from_numpy(raw)))
            return parts[0] if len(parts) == 1 else PackedWeight.stack(parts)

        packed = PackedKind(kind.coding, torch.float16, inputs)
        return Stored(read, (math.prod(rows), inputs), packed, tensor.n_bytes)

    def _expanded(self, tensor: Any, dtype: torch.dtype) -> torch.Tensor:
        import gguf

        def convert(raw: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(gguf.dequantize(raw, tensor.tensor_type)).to(dtype)

        weight = torch.cat(self._in_slabs(tensor, convert))
        if tensor.name in self.scales:
            weight = (weight * self._row_scales(tensor)).to(dtype)
        return self.tally.dense(tensor.name, weight) if is_quantized(tensor) else weight

    def gather(self, tensors: Sequence[Any], places: torch.Tensor, dtype: torch.dtype) -> Any:
        """Row `places[index][1]` of `tensors[places[index][0]]`, at each index."""
        numbers, renumbered = places[..., 0].unique(return_inverse=True)
        used = [tensors[number] for number in numbers.tolist()]
        stored: list[Any] = [self.stored(tensor) for tensor in used]
        if all(stored) and len({source.kind for source in stored}) == 1:
            sources = tuple(map(self.tally.deferred, (tensor.name for tensor in used), stored))
            return Deferred.of(sources, torch.stack([renumbered, places[..., 1]], dim=-1), dtype)
        parts = [self._expanded(tensor, dtype) for tensor in used]
        starts = torch.tensor([0, *map(len, parts)]).cumsum(0)
        rows = starts[renumbered] + places[..., 1]
        whole = parts.pop() if len(parts) == 1 else torch.cat(parts)
        in_order = torch.equal(rows.flatten(), torch.arange(len(whole)))
        return whole.view(*rows.shape, -1) if in_order else whole[rows]

    def whole(self, tensor: Any, dtype: torch.dtype) -> Lazy:
        rows = torch.arange(math.prod(leading := _shape(tensor)[:-1])).view(leading)
        places = torch.stack([torch.zeros_like(rows), rows], dim=-1)
        return Lazy(partial(self.gather, [tensor], places, dtype))

    def converted(
        self, reader: Any, architecture: str, skeleton: Any, dtype: torch.dtype
    ) -> dict[str, Any]:
        """Return the model's state, as transformers' general converter makes it.

        If that `moves_only_rows`, it gets stand-ins, whose rows each name a row of a real tensor.
        """
        import gguf
        from transformers.modeling_gguf_pytorch_utils import TENSOR_PROCESSORS, load_gguf_checkpoint

        # llama.cpp ends every name in ".weight", and the plain converter only those that do so.
        plain = architecture not in TENSOR_PROCESSORS
        names = convertible_names(architecture, skeleton) if plain else set()

        def stand_in(number: int, tensor: Any) -> Any:
            if (stem := tensor.name.removesuffix(".weight")) in names:
                tensor = tensor._replace(name=stem)
            if not (leading := _shape(tensor)[:-1]):
                return tensor
            rows = np.arange(math.prod(leading)).reshape(leading)
            data = np.stack(np.broadcast_arrays(number, rows, np.nan), -1).astype(np.float32)
            return tensor._replace(tensor_type=gguf.GGMLQuantizationType.F32, data=data)

        def read(tensor: torch.Tensor) -> Any:
            if tensor.ndim < 2 or tensor.shape[-1] != 3 or not tensor[..., 2].isnan().all():
                return tensor
            return Lazy(partial(self.gather, reader.tensors, tensor[..., :2].long(), dtype))

        lazy = moves_only_rows(architecture)
        tensors = (
            (stand_in(*each) for each in enumerate(reader.tensors)) if lazy else reader.tensors
        )
        with outline_file(reader.fields, tensors) as path:
            state = load_gguf_checkpoint(str(path), True, skeleton)["tensors"]
        return {name: read(tensor) for name, tensor in state.items()}
