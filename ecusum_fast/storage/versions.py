"""The versions that a result was made with."""

import platform
from importlib import metadata

from ecusum_fast import __version__

_PACKAGES = "torch", "triton", "numba", "transformers", "tokenizers", "bitsandbytes", "math-verify"


def package_versions() -> dict[str, str | None]:
    """Read from the installed metadata, so nothing is imported."""
    versions: dict[str, str | None] = {
        "ecusum-fast": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
    }
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions
