import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from ecusum_fast.kernels.forms import load_kernels

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"
GPU = pytest.param(("triton", "cuda"), id="gpu", marks=pytest.mark.gpu)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


def pytest_collection_modifyitems(items):
    """Triton's interpreter patches the language for good, so real launches must come first."""
    items.sort(key=lambda item: item.get_closest_marker("gpu") is None)


@pytest.fixture(
    params=[*(pytest.param((n, "cpu"), id=n) for n in ("reference", "cpu", "triton")), GPU]
)
def form(request):
    """(kernels, device) for each form, and for Triton on a real device."""
    name, device = request.param
    if name == "triton":
        pytest.importorskip("triton")
    return load_kernels(name), torch.device(device)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the data and scripts in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def made_model(shared, request):
    """Build a stand-in model folder once, and keep it in pytest's cache."""

    def make(kind):
        folder = request.config.cache.mkdir("models") / kind
        if not (folder / "complete").exists():
            script = shared / "tools" / "make_model.py"
            subprocess.run([sys.executable, script, kind, folder], check=True)
            (folder / "complete").touch()
        return str(folder)

    return make
