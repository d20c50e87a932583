"""Turn transformers' modules into the tensors and products that the kernels take."""

import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.experts.inputs import ExpertWeights, Mxfp4Weight
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.weights import NF4_BLOCK, Linear, Nf4Weight, Weight, merge, select
from ecusum_fast.kernels.support.bnb import import_bitsandbytes
from ecusum_fast.models.network import Norm
from ecusum_fast.models.quantized.bnb import expand_int8, warn_of_int8_activations
from ecusum_fast.models.rounding import Rounding, rounding_of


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
    """[outputs, inputs], in the type and on the device that it comes in."""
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


@dataclass(frozen=True)
class _SideBySide:
    """Projections of one input that cannot be one product, or whose input is rounded first."""

    parts: list[tuple[Rounding | None, Linear]]

    def __call__(self, x: Any) -> Any:
        rows = torch.as_tensor(x)
        outputs = [
            product(rounding(rows) if rounding else rows) for rounding, product in self.parts
        ]
        out = outputs[0] if len(outputs) == 1 else torch.cat(outputs, dim=1)
        return out if torch.is_tensor(x) else out.numpy()


@dataclass(frozen=True)
class Placement:
    """Where the weights go and in what type. The modules that it reads stay as they are."""

    kernels: Kernels
    device: torch.device
    dtype: torch.dtype
    quantize: bool = False  # to NF4, as transformers would: every projection but the head
    dequantize: bool = False
    # The format, bits and block size of each quantized weight, and whether it was expanded.
    _placed: list[tuple[str, int, int | None, bool]] = field(default_factory=list, compare=False)

    @property
    def quantization(self) -> dict[str, Any] | None:
        """What the placed weights were stored as."""
        if not self._placed:
            return None
        name, bits, size, _ = max(self._placed, key=lambda placed: placed[2] or 0)
        expanded = all(placed[3] for placed in self._placed)
        return {"format": name, "bits": bits, "group_size": size, "expanded": expanded}

    def dense(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.detach().to(self.device, self.dtype)

    def vector(self, tensor: torch.Tensor) -> torch.Tensor:
        """A copy, so that no small tensor keeps a whole checkpoint file mapped."""
        return self.dense(tensor).to(self.kernels.activation_dtype(self.dtype), copy=True)

    def norm(self, module: Any) -> Norm:
        if isinstance(module, torch.nn.LayerNorm):
            return Norm(self.vector(module.weight), self.vector(module.bias), module.eps)
        return Norm(self.vector(module.weight), None, module.variance_epsilon)

    def linear(self, *modules: Any, head: bool = False) -> Linear:
        """One product for projections that share their input, as far as they are of one kind.

        Each is a module, or some `Outputs` of one.
        """

        def read(given: Any) -> tuple[Rounding | None, Weight, Any]:
            module, outputs = given if isinstance(given, Outputs) else (given, None)
            weight = select(self.weight(module, self.quantize and not head), outputs)
            bias = None if module.bias is None else select(self.dense(module.bias), outputs)
            return rounding_of(module), weight, bias

        parts = []
        alike = itertools.groupby(map(read, modules), lambda p: (p[0], type(p[1]), p[2] is None))
        for (rounding, _, unbiased), run in alike:
            _, weights, biases = zip(*run, strict=True)
            bias = None if unbiased else torch.cat(biases)
            parts.append((rounding, self.kernels.prepare_linear(merge(weights), bias)))
        plain = len(parts) == 1 and parts[0][0] is None
        return parts[0][1] if plain else _SideBySide(parts)

    def experts(self, weights: ExpertWeights) -> Any:
        """MXFP4 stays packed. Other experts are dense, as they are in transformers under NF4."""
        weight, bias = weights
        weight = weight.to(self.device) if isinstance(weight, Mxfp4Weight) else self.dense(weight)
        placed = ExpertWeights(weight, None if bias is None else self.dense(bias).contiguous())
        return self.kernels.prepare_experts(placed)

    def weight(self, module: Any, quantize: bool) -> Weight:
        kind = type(module).__name__
        if kind == "Linear4bit":
            return self._from_4bit(module.weight.data, _state_of_4bit(module))
        if kind == "Linear8bitLt":
            if not self._placed:
                warn_of_int8_activations()
            self._placed.append(("int8", 8, None, True))
        weight = self.dense(dense_weight(module)).contiguous()
        if not quantize:
            return weight
        quantize_4bit = import_bitsandbytes().functional.quantize_4bit
        return self._from_4bit(*quantize_4bit(weight, blocksize=NF4_BLOCK, quant_type="nf4"))

    def _from_4bit(self, codes: torch.Tensor, state: Any) -> Weight:
        functional = import_bitsandbytes().functional
        outputs, inputs = state.shape
        # Blocks that straddle two rows, as in toy models, cannot be merged or put in panels.
        has_kernels = (state.quant_type, state.blocksize, inputs % NF4_BLOCK) == (
            "nf4",
            NF4_BLOCK,
            0,
        )
        expand = self.dequantize or not has_kernels
        self._placed.append((state.quant_type, 4, state.blocksize, expand))
        if expand:
            return self.dense(functional.dequantize_4bit(codes, state).view(outputs, inputs))
        scales = state.absmax
        if state.nested:
            scales = functional.dequantize_blockwise(scales, state.state2) + state.offset
        return Nf4Weight(
            codes.view(torch.uint8).reshape(outputs, -1).to(self.device),
            scales.float().reshape(outputs, -1).to(self.device),
            state.code.float().to(self.device),
            self.dtype,
        )
