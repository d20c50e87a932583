"""y = x W^T + b on packed weights, which are unpacked in registers and rounded to x's type."""

from functools import cache

import torch
import triton
import triton.language as tl
from torch.nn.functional import linear

from ecusum_fast.kernels.linear import reference
from ecusum_fast.kernels.linear.packed import PackedWeight
from ecusum_fast.kernels.linear.triton_blocks import DEFAULT_BLOCKS, launch_options
from ecusum_fast.kernels.linear.triton_unpack import expand, operands, unpack
from ecusum_fast.kernels.linear.weights import Linear, Product, Weight, repacked
from ecusum_fast.kernels.support.triton_launch import launch

MAX_SPLITS = 16
_MOST_ROWS = {"own": 2**31, "library": 0}
_UNTIL_A_TRIAL = 64


@triton.jit(do_not_specialize=["tokens", "steps"])
def packed_kernel(
    x_ptr: tl.tensor,
    bias_ptr: tl.tensor,
    out_ptr: tl.tensor,
    tokens: tl.tensor,
    outputs: tl.tensor,
    steps: tl.tensor,
    scales_ptr: tl.tensor,
    offsets_ptr: tl.tensor,
    zeros_ptr: tl.tensor,
    factors_ptr: tl.tensor,
    minima_ptr: tl.tensor,
    low_ptr: tl.tensor,
    high_ptr: tl.tensor,
    table_ptr: tl.tensor,
    INPUTS: tl.constexpr,
    LOW: tl.constexpr,
    HIGH: tl.constexpr,
    BLOCK: tl.constexpr,
    SPAN: tl.constexpr,
    ZERO: tl.constexpr,
    BLOCK_K: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    WIDEN: tl.constexpr,
    SHUFFLE: tl.constexpr,
) -> None:
    """out[s] is the sum over split s of the inputs, which has `steps` times BLOCK_K of them.

    out: [splits, tokens, outputs]. The first split adds the bias.
    """
    rows, split = tl.program_id(0) * BLOCK_M + tl.arange(0, BLOCK_M), tl.program_id(2)
    columns = tl.program_id(1) * BLOCK_N + tl.arange(0, BLOCK_N)
    has_row, has_column = (rows < tokens)[:, None], columns < outputs
    sources = x_ptr + rows.to(tl.int64)[:, None] * INPUTS + tl.arange(0, BLOCK_K)[None, :]
    stored = tl.minimum(columns, outputs - 1).to(tl.int64)
    total = tl.zeros([BLOCK_N, BLOCK_M], tl.float32)
    for step in range(split * steps, tl.minimum((split + 1) * steps, INPUTS // BLOCK_K)):
        x = tl.load(sources + step * BLOCK_K, mask=has_row, other=0.0)
        if WIDEN:
            x = x.to(tl.float32)
        weight = unpack(
            scales_ptr, offsets_ptr, zeros_ptr, factors_ptr, minima_ptr, low_ptr, high_ptr,
            table_ptr, stored, step,
            INPUTS, LOW, HIGH, BLOCK, SPAN, ZERO, BLOCK_K, x.dtype, SHUFFLE,
        )  # fmt: skip
        # The weights come first, since Hopper takes only that operand from registers.
        total = tl.dot(weight, tl.trans(x), total, input_precision="ieee")
    bias = tl.load(bias_ptr + columns, mask=has_column, other=0.0).to(tl.float32)
    total = tl.trans(total) + tl.where(split == 0, bias, 0.0)[None, :]
    targets = out_ptr + (rows + split * tokens).to(tl.int64)[:, None] * outputs + columns[None, :]
    tl.store(targets, total.to(out_ptr.dtype.element_ty), mask=has_row & has_column[None, :])


@triton.jit(do_not_specialize=["splits"])
def add_splits_kernel(
    parts_ptr: tl.tensor, out_ptr: tl.tensor, size: tl.tensor, splits: tl.tensor, N: tl.constexpr
) -> None:
    """In a fixed order. With atomic additions, a seeded run would not repeat."""
    places = tl.program_id(0) * N + tl.arange(0, N)
    total = tl.zeros([N], tl.float32)
    for split in range(0, splits):
        total += tl.load(parts_ptr + split * size + places, mask=places < size, other=0.0)
    tl.store(out_ptr + places, total.to(out_ptr.dtype.element_ty), mask=places < size)


def in_stored_order(x: torch.Tensor, weight: PackedWeight) -> torch.Tensor:
    return x.contiguous() if weight.order is None else x.index_select(1, weight.order)


@cache
def _processors(device: torch.device) -> int:
    cuda = device.type == "cuda"
    return torch.cuda.get_device_properties(device).multi_processor_count if cuda else 0


class PackedLinear(reference.ExpandingLinear):
    """Up to `most_rows` rows take the packed product. For more, the library multiplies slabs that a
    kernel expands. Once `trusted` is off, it is the reference form.
    """

    slab = 1 << 25

    def __init__(self, weight: PackedWeight, bias: torch.Tensor | None, most_rows: int) -> None:
        super().__init__(weight, bias)
        self._default_rows, self.trusted = most_rows, True
        self.take_defaults()
        self.processors = _processors(self.device)
        # Zeros, so that products with a bias and without one are compiled and checked only once.
        zeros = torch.zeros(weight.shape[0], dtype=weight.dtype, device=self.device)
        self._shift = zeros if bias is None else bias

    def take_defaults(self) -> None:
        """Forget what a trial chose."""
        self.most_rows = self._default_rows
        self.blocks = DEFAULT_BLOCKS  # by the most rows that each serves, ascending

    @property
    def route(self) -> str:
        if not self.trusted or not self.most_rows:
            return "expanded at each step"
        return "packed" if self.most_rows >= 2**31 else f"packed up to {self.most_rows} rows"

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        if x.shape[1] != (inputs := self.weight.shape[1]):
            raise ValueError(f"the weights take {inputs} inputs, not {x.shape[1]}")
        if not self.trusted:
            return super().__call__(x)
        x = in_stored_order(x, self.weight)
        return self._packed(x) if 0 < len(x) <= self.most_rows else super().__call__(x)

    def _times_slab(
        self, x: torch.Tensor, slab: PackedWeight, bias: torch.Tensor | None
    ) -> torch.Tensor:
        if not self.trusted:
            return super()._times_slab(x, slab, bias)
        return linear(x, expand(slab, x.dtype), bias)

    def _packed(self, x: torch.Tensor) -> torch.Tensor:
        """Where the tiles are too few to fill the device, several programs share each one."""
        outputs, inputs = self.weight.shape
        blocks = self.blocks[next((n for n in self.blocks if len(x) <= n), max(self.blocks))]
        options, most = launch_options(x, blocks)
        tensors, sizes = operands(self.weight, most)
        tiles = triton.cdiv(len(x), options["BLOCK_M"]), triton.cdiv(outputs, options["BLOCK_N"])
        wanted = max(1, min(MAX_SPLITS, self.processors * blocks.waves // (tiles[0] * tiles[1])))
        steps = triton.cdiv(inputs // sizes["BLOCK_K"], wanted)
        splits, out = triton.cdiv(inputs // sizes["BLOCK_K"], steps), x.new_empty((len(x), outputs))
        parts = out if splits == 1 else x.new_empty((splits, *out.shape), dtype=torch.float32)
        arguments = x, self._shift, parts, len(x), outputs, steps, *tensors
        launch(packed_kernel, (*tiles, splits), *arguments, **sizes, **options)
        if splits > 1:
            size = out.numel()
            launch(add_splits_kernel, (triton.cdiv(size, 512),), parts, out, size, splits, N=512)
        return out

    def look_up(self, ids: torch.Tensor) -> torch.Tensor:
        if not self.trusted or self.weight.order is not None:
            return super().look_up(ids)
        return expand(self.weight, self.weight.dtype, ids.contiguous())


def prepare_linear(weight: Weight, bias: torch.Tensor | None, product: Product = "auto") -> Linear:
    """Dense weights go to cuBLAS."""
    if isinstance(weight := repacked(weight), PackedWeight):
        return PackedLinear(weight, bias, _MOST_ROWS.get(product, _UNTIL_A_TRIAL))
    return reference.prepare_linear(weight, bias)
