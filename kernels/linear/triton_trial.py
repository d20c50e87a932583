"""Choose, for each number of rows, the packed product's blocks or else the library's product."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch

from ecusum_fast.kernels.linear.triton import PackedLinear
from ecusum_fast.kernels.linear.triton_blocks import CANDIDATES, ProductBlocks, uses_matrix_units

Route = ProductBlocks | None  # None expands the layer for the library's product.
Call = Callable[[], object]
Choose = Callable[[PackedLinear, int, Sequence[Route], Callable[[Route], Call]], Route]
"""It gets a product, the rows, the candidates, and a function that makes a candidate's call."""


def _call(product: PackedLinear, rows: int, route: Route) -> Call:
    tried, weight = copy.copy(product), product.weight
    tried.most_rows, tried.blocks = (rows, {rows: route}) if route else (0, {})
    x = torch.ones(rows, weight.shape[1], dtype=weight.dtype, device=product.device)
    return partial(tried, x)


def choose_routes(products: Iterable[PackedLinear], choose: Choose, library: bool = True) -> None:
    """One trial serves all the products of one shape and kind. `library` lets it take part."""
    kinds: dict[Any, list[PackedLinear]] = defaultdict(list)
    for product in products:
        kinds[product.weight.kind, product.weight.shape].append(product)
    for alike in kinds.values():
        first, chosen = alike[0], {}
        count = None if uses_matrix_units(first.device, first.weight.dtype) else 1
        for rows, candidates in CANDIDATES.items():
            routes = [*candidates[:count], *([None] if library else [])]
            if (route := choose(first, rows, routes, partial(_call, first, rows))) is None:
                break  # Expanding costs the same for any batch, so it would go on winning.
            chosen[rows] = route
        for product in alike:
            product.blocks = chosen or product.blocks
            product.most_rows = max(chosen, default=0) if library else product.most_rows
