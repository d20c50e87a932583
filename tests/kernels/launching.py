"""Look at Triton's launches, or make them as for another GPU."""

from unittest import mock


def intercept(handler):
    """Pass each launch to `handler`, where `launch.run()` still runs it."""
    from ecusum_fast.kernels.support import triton_launch

    class Intercepted(triton_launch.Launch):
        def run(self):
            handler(real(**vars(self)))

    real = next(kind for kind in triton_launch.Launch.mro() if "__dataclass_fields__" in vars(kind))
    return mock.patch.object(triton_launch, "Launch", Intercepted)


def assume_capability(capability):
    """Choose kernel variants as for that GPU, such as 75, to compile or interpret them."""
    return mock.patch("ecusum_fast.kernels.support.triton_launch._capability", lambda _: capability)
