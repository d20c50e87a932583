"""Import bitsandbytes without letting it reach the network."""

import importlib
import logging
import sys
from typing import Any


def import_bitsandbytes() -> Any:
    """On CPUs with AVX-512 BF16 its import downloads a kernel through the `kernels` package.

    That package is hidden for the length of the import; the engine has its own NF4 product.
    """
    if "bitsandbytes" in sys.modules:
        return sys.modules["bitsandbytes"]
    modules: dict[str, Any] = sys.modules
    hub_kernels = modules.get("kernels")
    modules["kernels"] = None
    logging.getLogger("bitsandbytes.backends.cpu.ops").setLevel(logging.ERROR)
    try:
        return importlib.import_module("bitsandbytes")
    finally:
        del modules["kernels"]
        if hub_kernels is not None:
            modules["kernels"] = hub_kernels
