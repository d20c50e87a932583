"""Turn transformers' modules into the tensors and products that the kernels take."""

from dataclasses import dataclass, field
from typing import Any

import torch

from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.weights import NF4_BLOCK, Linear, Nf4Weight, Weight, merge
from ecusum_fast.kernels.support.bnb import import_bitsandbytes
from ecusum_fast.models.network import Norm


@dataclass(frozen=True)
class Placement:
    """Where the weights go and in what type. The modules that it reads stay as they are."""

    kernels: Kernels
    device: torch.device
    dtype: torch.dtype
    quantize: bool = False  # to NF4, as transformers would: every projection but the head
    dequantize: bool = False
    # The block size of each 4-bit weight that has been placed, and whether it was expanded.
    _placed: list[tuple[int, bool]] = field(default_factory=list, compare=False)

    @property
    def quantization(self) -> dict[str, Any] | None:
        """What the placed weights were stored as."""
        if not self._placed:
            return None
        sizes, expanded = zip(*self._placed, strict=True)
        return {"format": "nf4", "bits": 4, "group_size": max(sizes), "expanded": all(expanded)}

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
        """One product for projections that share their input."""
        weights = [self._weight(module, self.quantize and not head) for module in modules]
        biases = [self.dense(module.bias) for module in modules if module.bias is not None]
        return self.kernels.prepare_linear(merge(weights), torch.cat(biases) if biases else None)

    def _weight(self, module: Any, quantize: bool) -> Weight:
        kind = type(module).__name__
        if kind == "Linear4bit":
            state = module.weight.quant_state
            if state is None or getattr(state, "packing_format_for_cpu", False):
                raise UsageError(
                    "bitsandbytes has repacked this model's 4-bit weights, or not made them yet. "
                    "Pass a freshly loaded model, or its name with precision='nf4'."
                )
            return self._from_4bit(module.weight.data, state)
        if kind == "Conv1D":
            weight = self.dense(module.weight).T.contiguous()
        elif type(module) is torch.nn.Linear:
            weight = self.dense(module.weight)
        else:
            raise UsageError(
                f"projections of type {type(module).__module__}.{kind} are not supported. "
                "Use plain or bitsandbytes 4-bit weights, with any adapters merged."
            )
        if not quantize:
            return weight
        quantize_4bit = import_bitsandbytes().functional.quantize_4bit
        return self._from_4bit(*quantize_4bit(weight, blocksize=NF4_BLOCK, quant_type="nf4"))

    def _from_4bit(self, codes: torch.Tensor, state: Any) -> Weight:
        functional = import_bitsandbytes().functional
        outputs, inputs = state.shape
        if state.quant_type != "nf4":
            raise UsageError(f"4-bit weights of type {state.quant_type} are not supported: use nf4")
        # Blocks that straddle two rows, as in toy models, cannot be merged or put in panels.
        expand = self.dequantize or state.blocksize != NF4_BLOCK or inputs % NF4_BLOCK > 0
        self._placed.append((state.blocksize, expand))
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
