"""What keeps a GPU from being used, put in terms of what to install."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

import torch

from ecusum_fast.errors import UsageError

_DRIVER_FILE = Path("/proc/driver/nvidia/version")
_OLDEST_DRIVER = {"12": 525, "13": 580}  # for each major version of CUDA


def nvidia_driver() -> str | None:
    """Return the driver's version. WSL and some containers have only `nvidia-smi`."""
    text = ""
    with suppress(OSError):
        text = _DRIVER_FILE.read_text()
    if not text:
        with suppress(OSError, subprocess.SubprocessError):
            query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
            text = subprocess.run(query, capture_output=True, text=True, timeout=10).stdout
    found = re.search(r"\b\d{3}\.\d+(\.\d+)?\b", text)
    return found[0] if found else None


def why_no_gpu() -> str | None:
    """Call it when PyTorch sees no GPU. None if the machine has none, or the user has hidden it."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not (driver := nvidia_driver()):
        return None
    build, cuda = f"torch {torch.__version__}", torch.version.cuda
    if cuda is None:
        return (
            f"this machine has NVIDIA driver {driver}, but {build} is not built for CUDA. "
            "Install a CUDA build of torch."
        )
    needed = _OLDEST_DRIVER.get(cuda.partition(".")[0], 0)
    if int(driver.partition(".")[0]) >= needed:
        return f"{build} finds no GPU through NVIDIA driver {driver}. Check `nvidia-smi`."
    older = ", or `pip install torch==2.10.0`, which is built for CUDA 12" if needed > 525 else ""
    return (
        f"NVIDIA driver {driver} is too old for {build}, whose CUDA {cuda} needs {needed} or "
        f"later. Update the driver{older}."
    )


def _missing_tools() -> dict[str, str]:
    """Return the Debian package of each missing tool. They are sought where Triton looks."""
    missing = {}
    chosen = os.environ.get("CC")
    if not any(map(shutil.which, [chosen] if chosen else ["gcc", "clang"])):
        missing[f"the C compiler CC={chosen}" if chosen else "a C compiler"] = "gcc libc6-dev"
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")
    if not Path(sysconfig.get_paths(scheme)["include"], "Python.h").exists():
        missing["Python.h"] = "python{}.{}-dev".format(*sys.version_info)
    return missing


def _launches(device: torch.device) -> bool:
    """Tell whether a kernel launches. A cache filled on another node needs no compiler."""
    from ecusum_fast.kernels.activation.triton import activation

    try:
        with torch.cuda.device(device):
            activation(torch.zeros(1, 16, device=device), gated=False)
    except Exception:  # Whatever a compiler or a driver raises is a no.
        return False
    return True


def require_triton_tools(device: torch.device) -> None:
    """Without them every kernel would fall back, and a step would take seconds."""
    if (missing := _missing_tools()) and not _launches(device):
        raise UsageError(
            f"Triton cannot build its launcher without {' and '.join(missing)}. On Debian or "
            f"Ubuntu, run `apt install {' '.join(missing.values())}`; under conda, `conda install "
            "c-compiler`. backend=reference needs neither, but is very slow."
        )
