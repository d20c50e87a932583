"""Turn transformers' modules into the tensors and products that the kernels take."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ecusum_fast.engine.models.network import Norm
from ecusum_fast.engine.models.quantized.bnb import expand_int8
from ecusum_fast.engine.models.quantized.deferred import Deferred
from ecusum_fast.engine.models.rounding import Rounding, rounding_of
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.experts.inputs import ExpertWeights, Mxfp4Weight, PackedExperts
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear import weights
from ecusum_fast.kernels.linear.packed import PackedWeight
from ecusum_fast.kernels.support.bnb import import_bitsandbytes


def is_projection(module: Any) -> bool:
    kind = type(module)
    return kind is torch.nn.Linear or kind.__name__ in ("Conv1D", "Linear4bit", "Linear8bitLt")


def _state_of_4bit(module: Any) -> Any:
    state = getattr(module.weight, "quant_state", None)
    if state is None or getattr(state, "packing_format_for_cpu", False):
        raise UsageError(
            "bitsandbytes has repacked this model's 4-bit weights, or not made them yet. "
            "Pass a freshly loaded model, or its name with precision='nf4'."
        )
    return state


def dense_weight(module: Any) -> torch.Tensor:
    """Return the weight as [outputs, inputs], in the type and on the device that it comes in."""
    kind = type(module).__name__
    if not is_projection(module):
        raise UsageError(
            f"projections of type {type(module).__module__}.{kind} are not supported. "
            "Give the checkpoint's folder or name instead, and any adapter as `adapter`."
        )
    if kind == "Linear4bit":
        state = _state_of_4bit(module)
        expand = import_bitsandbytes().functional.dequantize_4bit
        return expand(module.weight.data, state).view(state.shape)
    if kind == "Linear8bitLt":  # Its first product moves the scales to its state.
        maxima = module.state.SCB if module.weight.SCB is None else module.weight.SCB
        return expand_int8(module.weight.data, maxima)
    return module.weight.T if kind == "Conv1D" else module.weight


class Outputs(NamedTuple):
    """A projection with only these outputs, in this order. None is all of them."""

    module: Any
    rows: torch.Tensor | None = None


class _Part(NamedTuple):
    rounding: Rounding | None
    weight: torch.Tensor | PackedWeight
    bias: Any

    def is_like(self, other: "_Part") -> bool:
        same = (self.rounding, self.bias is None) == (other.rounding, other.bias is None)
        return same and weights.can_merge(self.weight, other.weight)


@dataclass(frozen=True)
class _SideBySide:
    """Projections of one input that cannot be one product, or whose input is rounded first."""

    parts: list[tuple[Rounding | None, weights.Linear]]

    def __call__(self, x: Any) -> Any:
        """Arrays stay arrays, so that joining them wakes none of PyTorch's threads."""
        outputs: list[Any] = []
        for rounding, product in self.parts:
            rows: Any = rounding(torch.as_tensor(x)) if rounding else x
            rows = rows if torch.is_tensor(x) else np.asarray(rows)
            outputs.append(product(rows))
        if len(outputs) == 1:
            return outputs[0]
        return torch.cat(outputs, dim=1) if torch.is_tensor(x) else np.hstack(outputs)


@dataclass(frozen=True)
class Placement:
    """Where the weights go and in what type. The modules that it reads stay as they are."""

    kernels: Kernels
    device: torch.device
    dtype: torch.dtype
    quantize: bool = False  # to NF4: every projection but the head, and the experts
    expands: bool = False
    copies: bool = False  # whether the modules are a caller's, who may change their weights later
    # The format, bits and block size of each quantized weight, and whether it was expanded.
    _placed: list[tuple[str, int, int | None, bool]] = field(default_factory=list, compare=False)
    products: list[weights.Linear] = field(
        default_factory=list, compare=False
    )  # all that it has made
    _sizes: list[tuple[int, int]] = field(default_factory=list, compare=False)  # and when dense

    @property
    def narrowing(self) -> float:
        """Return the bytes of the products' weights, as a share of their size in `dtype`."""
        held, dense = (sum(sizes) for sizes in zip((1, 1), *self._sizes, strict=True))
        return held / dense

    @property
    def quantization(self) -> dict[str, Any] | None:
        """Describe the format that the placed weights were stored in."""
        if not self._placed:
            return None
        name, bits, size, _ = max(self._placed, key=lambda placed: placed[2] or 0)
        expanded = all(placed[3] for placed in self._placed)
        facts = {"format": name, "bits": bits, "group_size": size, "expanded": expanded}
        return facts | {"unrounded_activations": "int8"} if name == "int8" else facts

    def dense(self, tensor: torch.Tensor) -> torch.Tensor:
        if isinstance(tensor, Deferred):
            tensor = tensor.expanded()
        return tensor.detach().to(self.device, self.dtype, copy=self.copies)

    def vector(self, tensor: torch.Tensor) -> torch.Tensor:
        """Return a copy, so that no small tensor keeps a whole checkpoint file mapped."""
        return self.dense(tensor).to(self.kernels.activation_dtype(self.dtype), copy=True)

    def norm(self, module: Any) -> Norm:
        if isinstance(module, torch.nn.LayerNorm):
            return Norm(self.vector(module.weight), self.vector(module.bias), module.eps)
        return Norm(self.vector(module.weight), None, module.variance_epsilon)

    def product(self, weight: weights.Weight, bias: torch.Tensor | None) -> weights.Linear:
        weight = weights.repacked(weight)
        self._sizes.append((weight.nbytes, math.prod(weight.shape) * self.dtype.itemsize))
        self.products.append(product := self.kernels.prepare_linear(weight, bias))
        return product

    def linear(self, *modules: Any, head: bool = False) -> weights.Linear:
        """Make one product of projections that share their input, as far as they are of one kind.

        Each is a module, or some `Outputs` of one.
        """
        runs: list[list[_Part]] = []
        for given in modules:
            module, outputs = given if isinstance(given, Outputs) else (given, None)
            weight = weights.repacked(
                weights.select(self.weight(module, self.quantize and not head), outputs)
            )
            bias = None if module.bias is None else weights.select(self.dense(module.bias), outputs)
            part = _Part(rounding_of(module), weight, bias)
            if not (runs and runs[-1][0].is_like(part)):
                runs.append([])
            runs[-1].append(part)
        parts = []
        for run in runs:
            (rounding, *_), matrices, biases = zip(*run, strict=True)
            bias = None if biases[0] is None else torch.cat(biases)
            parts.append((rounding, self.product(weights.merge(matrices), bias)))
        plain = len(parts) == 1 and parts[0][0] is None
        return parts[0][1] if plain else _SideBySide(parts)

    def packed(self, tensor: Deferred) -> PackedWeight:
        return replace(tensor.packed().to(self.device), dtype=self.dtype)

    def experts(self, stack: ExpertWeights) -> ExpertWeights:
        weight, bias = stack
        if isinstance(weight, Deferred):
            weight = PackedExperts(self.packed(weight), len(weight))
        elif isinstance(weight, Mxfp4Weight):
            weight = weight.to(self.device)
        elif isinstance(weight, torch.Tensor):
            weight = self.quantized_experts(weight) if self.quantize else self.dense(weight)
        return ExpertWeights(weight, None if bias is None else self.dense(bias).contiguous())

    def quantized_experts(self, stack: torch.Tensor) -> torch.Tensor | PackedExperts:
        """Round each expert of [experts, outputs, inputs] to NF4, as any projection is."""
        each: list[Any] = [weights.repacked(self._to_nf4(expert)) for expert in stack]
        if torch.is_tensor(each[0]):
            return torch.stack(each)
        return PackedExperts(PackedWeight.stack(each), len(each))

    def weight(self, module: Any, quantize: bool) -> weights.Weight:
        kind = type(module).__name__
        if kind == "Linear4bit":
            return self._from_4bit(module.weight.data, _state_of_4bit(module))
        if kind == "Linear" and isinstance(module.weight, Deferred):
            return self.packed(module.weight)
        if kind == "Linear8bitLt":
            self._placed.append(("int8", 8, None, True))
        weight = dense_weight(module)
        return self._to_nf4(weight) if quantize else self.dense(weight).contiguous()

    def _to_nf4(self, weight: torch.Tensor) -> weights.Weight:
        weight = self.dense(weight).contiguous()
        quantize_4bit = import_bitsandbytes().functional.quantize_4bit
        return self._from_4bit(
            *quantize_4bit(weight, blocksize=weights.NF4_BLOCK, quant_type="nf4")
        )

    def _from_4bit(self, codes: torch.Tensor, state: Any) -> weights.Weight:
        functional = import_bitsandbytes().functional
        outputs, inputs = state.shape
        # Blocks that straddle two rows, as in toy models, cannot be merged or put in panels.
        is_nf4 = state.quant_type == "nf4" and state.blocksize == weights.NF4_BLOCK
        expand = self.expands or not is_nf4 or inputs % weights.NF4_BLOCK > 0
        self._placed.append((state.quant_type, 4, state.blocksize, expand))
        if expand:
            return self.dense(functional.dequantize_4bit(codes, state).view(outputs, inputs))
        scales = state.absmax
        if state.nested:
            scales = functional.dequantize_blockwise(scales, state.state2) + state.offset
        return weights.Nf4Weight(
            codes.view(torch.uint8).reshape(outputs, -1).to(self.device),
            scales.float().reshape(outputs, -1).to(self.device),
            state.code.float().to(self.device),
            self.dtype,
        )
