"""Time the packed product against expanding for the library's, on the device at hand."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch

from ecusum_fast.kernels.linear.triton import PackedLinear

TRIAL_ROWS = 16, 64, 128, 256, 512
Timer = Callable[[Callable[[], object]], float]


def device_time(call: Callable[[], object]) -> float:
    """From cold caches, as in a step. Clearing them also hides the host's time for a launch."""
    from triton.testing import do_bench

    return float(do_bench(call, warmup=2, rep=10, return_mode="median"))


def _most_rows(product: PackedLinear, timer: Timer) -> int:
    """Expanding costs the same for any batch, so once it has won it goes on winning."""
    weight, most = product.weight, 0
    for rows in TRIAL_ROWS:
        x, times = torch.ones(rows, weight.shape[1], dtype=weight.dtype, device=product.device), []
        for limit in rows, 0:
            product.most_rows = limit
            times.append(timer(partial(product, x)))
        if times[0] > times[1]:
            break
        most = rows
    return most


def choose_routes(products: Iterable[PackedLinear], timer: Timer = device_time) -> None:
    """One trial serves all the products of one shape and coding."""
    kinds: dict[Any, list[PackedLinear]] = defaultdict(list)
    for product in products:
        kinds[product.weight.coding, product.weight.shape].append(product)
    for alike in kinds.values():
        most = _most_rows(alike[0], timer)
        for product in alike:
            product.most_rows = most
