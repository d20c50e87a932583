"""Compare each CPU kernel with the reference, in each storage type and at ragged sizes.

As a script it prints how many kernels came from the cache, and how many were compiled.
"""

import json
import sys

import torch
from numba.core.dispatcher import Dispatcher

from ecusum_fast.engine.checks.packed_cases import random_weight
from ecusum_fast.engine.checks.self_check import check_kernels
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models.network import Attention, ExpertProduct, Shape
from ecusum_fast.kernels.convolution.inputs import Taps
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.linear.cpu import PanelLinear
from ecusum_fast.kernels.linear.packed import PackedKind
from ecusum_fast.kernels.linear.weights import Nf4Weight
from ecusum_fast.kernels.recurrence.inputs import Heads
from tests.kernels.codings import CODINGS

DTYPES = torch.float32, torch.bfloat16, torch.float16
HEAD_SIZES = 6, 16, 24, 80, 130


def subjects():
    for dtype in DTYPES:
        for dim in HEAD_SIZES:
            shape = Shape(3 * dim + 1, 75, 6, 2, dim, logits=1003, max_positions=512)
            variants = {"gated": dim != 24, "head_norm": dim == 80}
            if (dim, dtype) == (80, torch.bfloat16):  # One type, since each is a long compile.
                products = ExpertProduct(75, 333, biased=True), ExpertProduct(50, 288, packed=True)
                carries = Taps(1100, 4, True), Heads(1, 2, 21, 40), Heads(2, 2, 16, 5, delta=False)
                variants |= {"rotated": 10, "gates": True, "carries": carries}
                variants |= {
                    "expert_products": products,
                    "attentions": (Attention(6, 2, 80, 0.1, sinks=True),),
                }
            if dtype == torch.float32:
                variants["kv_dtype"] = "fp8" if dim in (16, 130) else "int4"
            elif dim == 24:  # In a 16-bit model, these have tiles of their own.
                variants["kv_dtype"] = "fp8" if dtype == torch.bfloat16 else "int4"
            yield KernelSetup(
                load_kernels("cpu"), torch.device("cpu"), dtype, shape, 999, **variants
            )


def weights():
    """Each with the float64 matrix that it stands for."""
    torch.manual_seed(0)
    for dtype in DTYPES:
        weight = torch.randn(101, 333).to(dtype)
        yield weight, weight.double()
    codes, scales, table = torch.randint(16, (101, 320)), torch.rand(101, 5), torch.randn(16)
    packed = (codes[:, ::2] * 16 + codes[:, 1::2]).to(torch.uint8)
    dense = table[codes] * scales.repeat_interleave(64, dim=1)
    yield Nf4Weight(packed, scales, table, torch.float32), dense.double()
    types = {"Q4_K": torch.half, "Q6_K": torch.half, "fp8": torch.float32, "nvfp4": torch.float32}
    types["IQ4_XS"] = torch.half
    for name, dtype in types.items():
        weight = random_weight(PackedKind(*CODINGS[name], 512), 101, dtype)
        yield weight, weight.expand().double()


def sixteen_bit_logits():
    """The engine's own are float32, but the decode step takes these too."""
    from ecusum_fast.kernels.decode_step.layout import RECORD_WIDTH
    from ecusum_fast.kernels.decode_step.state import DecodeState, RowSettings

    for dtype in DTYPES[1:]:
        logits, records = torch.randn(2, 1003).to(dtype), []
        for form in ("cpu", "reference"):
            state, record = DecodeState(2, 999, "cpu"), torch.zeros(2, RECORD_WIDTH)
            for slot in range(2):
                state.load(slot, RowSettings(key=slot, penalty=float(slot)))
            load_kernels(form).decode_step(logits, torch.arange(2).int(), state, record)
            records.append(record)
        yield records


def check_all():
    for setup in subjects():
        problems = [check for check in check_kernels(setup) if check.problem]
        assert not problems, (setup.dtype, setup.shape, problems)
    for actual, expected in sixteen_bit_logits():
        torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)
    for weight, dense in weights():
        linear = PanelLinear(weight, None)
        assert torch.equal(linear.look_up(torch.arange(101)).double(), dense)
        limit = 1e-3 if linear.route == "integers" else 3e-4
        for rows in [*range(1, 19), 203]:
            x = torch.randn(rows, dense.shape[1])
            torch.testing.assert_close(linear(x).double(), x.double() @ dense.T, atol=limit, rtol=0)


def kernels():
    """Those that Python calls, as (module, name, dispatcher)."""
    return [
        (module, name, value)
        for title, module in list(sys.modules.items())
        if title.startswith("ecusum_fast.kernels")
        for name, value in vars(module).items()
        if isinstance(value, Dispatcher) and value.stats.cache_path
    ]


if __name__ == "__main__":
    check_all()
    stats = [kernel.stats for _, _, kernel in kernels()]
    loaded, compiled = (
        sum(len(s.cache_hits) for s in stats),
        sum(len(s.cache_misses) for s in stats),
    )
    print(json.dumps({"loaded": loaded, "compiled": compiled}))
