"""What a CPU reaches in a plain read and in our own product, timed in the contenders' rounds."""

import statistics
from functools import cache, partial

import torch

from bench.measure import Measurement, interleave
from ecusum_fast.engine.tuning.stopwatch import Call
from ecusum_fast.engine.tuning.workloads import Limits
from ecusum_fast.kernels.forms import load_kernels

READ_SHAPE = 1 << 17, 1024  # of floats, far more than any cache holds
PRODUCT_SHAPE = 256, 4608, 1536  # rows, outputs and inputs


class CpuLimits:
    """The read is the quicker of PyTorch's maximum and our product at one row."""

    def __init__(self, dtype: torch.dtype) -> None:
        prepare, (rows, outputs, inputs) = load_kernels("cpu", "own").prepare_linear, PRODUCT_SHAPE
        data, weight = torch.ones(READ_SHAPE), torch.randn(outputs, inputs).to(dtype)
        self._calls: dict[str, Call] = {
            "maximum": data.amax,
            "one row": partial(prepare(data, None), data[:1]),
            "product": partial(prepare(weight, None), torch.randn(rows, inputs)),
        }
        self._bytes, self._operations = data.nbytes, 2 * rows * weight.numel()

    @staticmethod
    @cache
    def of(dtype: torch.dtype) -> "CpuLimits":
        return CpuLimits(dtype)

    def measure(
        self,
        case: str,
        contenders: dict[str, Call],
        repeats: int,
        moved_bytes: dict[str, float],
        operations: float,
    ) -> list[Measurement]:
        """Time the contenders, and note each one's median share of its round's limit."""
        *results, maximum, one_row, product = interleave(case, contenders | self._calls, repeats)
        limits = [
            Limits(self._bytes / min(reads), self._operations / multiplying)
            for *reads, multiplying in zip(
                maximum.seconds, one_row.seconds, product.seconds, strict=True
            )
        ]
        usual = Limits(*map(statistics.median, zip(*limits, strict=True)))
        for result in results:
            moved = moved_bytes[result.contender]
            rounds = zip(limits, result.seconds, strict=True)
            shares = [limit.least_seconds(moved, operations) / seconds for limit, seconds in rounds]
            result.extra["share of the limit"] = round(statistics.median(shares), 3)
            result.extra["limit"] = f"{usual.operations_per_second / 1e9:.0f} GFLOP/s"
            if usual.least_seconds(moved) == usual.least_seconds(moved, operations):
                result.extra["limit"] = f"{usual.bytes_per_second / 1e9:.0f} GB/s"
        return results
