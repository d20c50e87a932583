"""What the full diagnosis runs on, and what its tasks report."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch

from ecusum_fast.cli.doctor.random_model import SIZES, byte_tokenizer, random_model
from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models import hardware
from ecusum_fast.engine.models.network import ExpertProduct
from ecusum_fast.engine.startup import is_compiled_for_gpu, stopwatch_for
from ecusum_fast.engine.tuning.stopwatch import Call, Stopwatch
from ecusum_fast.engine.tuning.workloads import Limits, measure_limits
from ecusum_fast.kernels.convolution.inputs import Taps
from ecusum_fast.kernels.experts.inputs import E2M1
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.linear.packed import Coding, PackedKind
from ecusum_fast.kernels.recurrence.inputs import Heads
from ecusum_fast.settings import Backend

# What the paper's model lacks, with few heads: Qwen3.5's delta net, Mamba-2, and experts.
OTHER_MODELS: dict[str, Any] = {
    "carries": (Taps(512, 4), Heads(1, 2, 128, 128), Heads(1, 2, 128, 64, delta=False)),
    "expert_products": (ExpertProduct(64, 256), ExpertProduct(64, 288, biased=True, packed=True)),
    "gates": True,
    # As in Q4_K_M files, GPTQ in activation order, FP8, and a table like NF4's.
    "packed": (
        PackedKind(Coding(4, 256, 0, True, 32, 63), torch.float16, 256),
        PackedKind(Coding(6, 256, 32, False, 16, 128), torch.float16, 256),
        PackedKind(Coding(4, 128, None), torch.float16, 256, reordered=True),
        PackedKind(Coding(8, 128, e4m3=True), torch.float32, 256),
        PackedKind(Coding(4, 32, table=tuple(E2M1)), torch.bfloat16, 256),
    ),
}


class Timing(NamedTuple):
    name: str
    seconds: float
    share_of_limit: float  # the least time that the device's measured limits allow, over `seconds`
    note: str = ""


class Fact(NamedTuple):
    name: str
    value: Any


Task = Callable[[], Iterable[Timing | Fact] | None]
"""One check. It fails by raising, and may yield what it measures on the way."""


class Examination:
    """One process's view of the device. Nothing is measured or loaded before a task asks for it."""

    def __init__(self, device: str, backend: Backend, size: str) -> None:
        self.device, self.size = hardware.choose_device(device, backend), SIZES[size]
        self.backend: Any = hardware.choose_backend(backend, self.device)
        kernels, shape = load_kernels(self.backend), self.size.shape
        self.setup = KernelSetup(kernels, self.device, torch.float16, shape, self.size.vocab)
        self.compiled_for_gpu = is_compiled_for_gpu(self.setup)

    @property
    def every_kernel(self) -> KernelSetup:
        return replace(self.setup, **OTHER_MODELS)

    @cached_property
    def tokenizer(self) -> Any:
        return byte_tokenizer(self.size.vocab)

    def model(self) -> Any:
        favoured = self.tokenizer.convert_tokens_to_ids(list("abcd"))
        return random_model(self.size, self.device, favoured)

    def decoder(self, model: Any, precision: Any, **engine: Any) -> Decoder:
        where: dict[str, Any] = {"backend": self.backend, "device": self.device}
        return Decoder(model, self.tokenizer, precision=precision, **where, **engine)

    @cached_property
    def stopwatch(self) -> Stopwatch:
        return stopwatch_for(self.setup)

    def seconds(self, call: Call) -> float:
        return self.stopwatch.seconds(call, self.size.rounds)

    @cached_property
    def limits(self) -> Limits:
        return measure_limits(self.setup, self.seconds)

    @cached_property
    def context(self) -> int:
        """Halve the size's context until the largest batch's cache takes a third of free memory."""
        shape, context = self.size.shape, self.size.context
        token_bytes = 4 * self.size.layers * shape.kv_heads * shape.head_dim
        room = hardware.free_memory(self.device) // (3 * token_bytes * max(self.size.batches))
        while context > max(room, 32):
            context //= 2
        return context
