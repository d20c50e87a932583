"""Time each kernel's candidate settings at a model's shape, and take the quickest sound one."""

import logging
import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import chain, count, starmap
from operator import gt
from typing import Any

import torch

from ecusum_fast.engine.checks.self_check import check_kernel
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.tuning import workloads
from ecusum_fast.engine.tuning.stopwatch import Call, Stopwatch
from ecusum_fast.errors import first_line
from ecusum_fast.kernels.attention import triton_blocks
from ecusum_fast.kernels.attention.paging import PAGE, page_bytes, tile_tokens
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.kernels.decode_step.triton import CANDIDATES as STEP_CANDIDATES
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.triton import PackedLinear
from ecusum_fast.kernels.linear.triton_blocks import CANDIDATES as PRODUCT_CANDIDATES
from ecusum_fast.kernels.linear.triton_trial import choose_routes

logger = logging.getLogger(__name__)

MARGIN = 1.03  # A candidate must beat the default by more than a trial's noise.
_CONTEXT = 2048
_SAMPLES = 16  # of one item, in the trial of shared pages
_MOST_CACHE_BYTES = 1 << 28


def with_blocks(setup: KernelSetup, kernel: str, blocks: Any) -> KernelSetup:
    """Return the setup with one kernel's block sizes replaced."""
    if kernel == "linear":
        return replace(setup, product_blocks=(blocks,))
    bound = partial(getattr(setup.kernels, kernel), blocks=blocks)
    return replace(setup, kernels=replace(setup.kernels, **{kernel: bound}))  # type: ignore[arg-type]


def every_candidate(setup: KernelSetup) -> Iterator[tuple[str, int, KernelSetup]]:
    """Yield each tuned kernel, a candidate's number, and the setup with that candidate."""
    pairs = zip(*triton_blocks.CANDIDATES.values(), strict=True)
    default, sharing = triton_blocks.DEFAULT_BLOCKS, triton_blocks.SHARING_CANDIDATES[1:]
    in_teams = (default._replace(sharing=each) for each in sharing)
    candidates: dict[str, Iterable] = {
        "attention": chain(starmap(triton_blocks.AttentionBlocks, pairs), in_teams),
        "decode_step": STEP_CANDIDATES,
        "linear": dict.fromkeys(chain(*PRODUCT_CANDIDATES.values())),
    }
    for kernel, choices in candidates.items():
        for number, blocks in enumerate(choices, start=1):
            yield kernel, number, with_blocks(replace(setup, seed=number), kernel, blocks)


def _spelled(blocks: Any) -> str:
    if blocks is None:
        return "library"
    return " ".join(f"{name}={value}" for name, value in blocks._asdict().items())


class Tuner:
    """`kept` has the choices of earlier runs and takes new ones. `chosen` has those of this run."""

    def __init__(
        self, setup: KernelSetup, kept: dict[str, Any], stopwatch: Callable[[], Stopwatch]
    ) -> None:
        self._setup, self._kept, self._make_stopwatch = setup, kept, stopwatch
        self.chosen: dict[str, str] = {}
        self._seeds = count(1)

    def tuned_kernels(self, names: Container[str] = ("attention", "decode_step")) -> Kernels:
        """Return the setup's kernels, with those of these names bound to their choices."""
        setup = self._setup
        if "attention" in names:
            both = triton_blocks.AttentionBlocks(
                self._attention("single"), self._attention("longer")
            )
            setup = with_blocks(setup, "attention", both._replace(sharing=self._sharing(both)))
        if "decode_step" in names:
            setup = with_blocks(setup, "decode_step", self._decode_step())
        return setup.kernels

    def tune_products(self, products: Sequence[PackedLinear], library: bool) -> None:
        """With `library`, expanding a layer for cuBLAS is one more candidate."""

        def choose(product: PackedLinear, rows: int, candidates: Sequence, call: Callable) -> Any:
            (outputs, inputs), kind = product.weight.shape, product.weight.kind
            setup = replace(self._setup, packed=(kind,))
            return self._choose(
                f"linear, {outputs} x {inputs} of {kind.coding.bits} bits, up to {rows} rows",
                f"{kind} {library}",
                candidates,
                lambda blocks: [call(blocks)],
                lambda blocks: self._problem(setup, "linear", blocks) if blocks else None,
            )

        choose_routes(products, choose, library)

    def _problem(self, setup: KernelSetup, kernel: str, blocks: Any) -> str | None:
        seeded = replace(setup, seed=next(self._seeds))
        return check_kernel(kernel, with_blocks(seeded, kernel, blocks)).problem

    def _timed_layer(self) -> tuple[KernelSetup, str, int]:
        """Return the setup of the attention to time, its sizes in words, and a large batch."""
        s, _ = max(self._setup.each_attention(), key=lambda pair: not pair[1].window)
        heads, kv_heads, dim = s.shape.heads, s.shape.kv_heads, s.shape.head_dim
        sequence_bytes = _CONTEXT // PAGE * page_bytes(kv_heads, dim, s.dtype)
        many = max(1, min(128, _MOST_CACHE_BYTES // sequence_bytes))
        return s, f"{heads} {kv_heads} {dim} {s.kv_dtype}", many

    def _attention(self, variant: str) -> triton_blocks.Blocks:
        s, sizes, many = self._timed_layer()
        new = 1 if variant == "single" else min(4, tile_tokens(s.shape.heads // s.shape.kv_heads))
        loads = cache(lambda: [workloads.attention(s, n, _CONTEXT, new) for n in (4, many)])

        def both(blocks: triton_blocks.Blocks) -> triton_blocks.AttentionBlocks:
            changed: dict = {variant: blocks}
            return triton_blocks.DEFAULT_BLOCKS._replace(**changed)

        return self._choose(
            f"attention, {variant} tiles",
            sizes,
            triton_blocks.CANDIDATES[variant],
            lambda blocks: [partial(load.call, blocks=both(blocks)) for load in loads()],
            lambda blocks: self._problem(self._setup, "attention", both(blocks)),
        )

    def _sharing(self, blocks: triton_blocks.AttentionBlocks) -> triton_blocks.Sharing:
        """Teams must gain where samples share pages, and lose nothing where none do."""
        s, sizes, many = self._timed_layer()
        cases = (4, 1), (many, 1), (many, _SAMPLES)
        loads = cache(lambda: [workloads.attention(s, n, _CONTEXT, 1, each) for n, each in cases])

        def calls(sharing: triton_blocks.Sharing) -> list[Call]:
            return [partial(load.call, blocks=blocks._replace(sharing=sharing)) for load in loads()]

        return self._choose(
            "attention, shared pages",
            f"{sizes} {_spelled(blocks.single)} {_spelled(blocks.longer)}",
            triton_blocks.SHARING_CANDIDATES,
            calls,
            lambda sharing: self._problem(
                self._setup, "attention", blocks._replace(sharing=sharing)
            ),
            never_slower=True,
        )

    def _decode_step(self) -> Any:
        s = self._setup
        cases = (4, RowSettings()), (256, RowSettings()), (64, RowSettings(min_p=0, top_p=0.95))
        loads = cache(
            lambda: [
                workloads.decode_step(s, workloads.peaked_logits(s, n), how) for n, how in cases
            ]
        )
        return self._choose(
            "decode_step",
            f"{s.vocab} {s.shape.logits}",
            STEP_CANDIDATES,
            lambda blocks: [partial(load.call, blocks=blocks) for load in loads()],
            partial(self._problem, s, "decode_step"),
        )

    def _choose(
        self,
        name: str,
        sizes: str,
        candidates: Sequence[Any],
        calls: Callable[[Any], list[Call]],
        problem: Callable[[Any], str | None],
        never_slower: bool = False,
    ) -> Any:
        """Return the kept choice for that name and those sizes, or else the winner of a trial."""
        key, spelled = f"{name}: {sizes} {self._setup.dtype}", [*map(_spelled, candidates)]
        if self._kept.get(key) not in spelled:
            self._kept[key] = _spelled(self._trial(name, candidates, calls, problem, never_slower))
        self.chosen[name] = self._kept[key]
        return candidates[spelled.index(self._kept[key])]

    def _trial(
        self,
        name: str,
        candidates: Sequence[Any],
        calls: Callable[[Any], list[Call]],
        problem: Callable[[Any], str | None],
        never_slower: bool,
    ) -> Any:
        """Rank by the geometric mean of the calls' times. The first candidate is the default.

        With `never_slower`, one that loses to the default in any call by more than noise is out.
        """
        default, seconds = candidates[0], {}
        allowed: list[float] = []
        for blocks in candidates:
            try:
                times = [self._stopwatch.seconds(call) for call in calls(blocks)]
            except torch.OutOfMemoryError:  # It says nothing of the candidate, so keep no choice.
                raise
            except Exception as error:  # Whatever a compiler or a driver raises rules it out.
                logger.info("%s cannot run with %s: %s", name, _spelled(blocks), first_line(error))
            else:
                if never_slower and blocks == default:
                    allowed = [MARGIN * time for time in times]
                if any(map(gt, times, allowed)):
                    continue
                handicap = 1 if blocks == default else MARGIN
                seconds[blocks] = handicap * math.prod(times) ** (1 / len(times))
        for blocks in sorted(seconds, key=seconds.__getitem__):
            # The default is left to the self-check, which knows what to do if it fails.
            if blocks == default or not (found := problem(blocks)):
                return blocks
            logger.warning(
                "%s is wrong with %s, which is not used: %s", name, _spelled(blocks), found
            )
        return default

    @cached_property
    def _stopwatch(self) -> Stopwatch:
        logger.info("Timing the kernels' settings on this GPU. Later runs reuse the choice.")
        return self._make_stopwatch()
