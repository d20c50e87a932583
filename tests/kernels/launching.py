"""Make Triton's launches as for another GPU."""

from unittest import mock


def assume_capability(capability):
    """Choose kernel variants as for that GPU, such as 75, to compile or interpret them."""
    return mock.patch("ecusum_fast.kernels.support.triton_launch._capability", lambda _: capability)
