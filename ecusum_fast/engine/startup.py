"""A loaded model made ready to decode: checked, given its pool, warmed up and captured."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from ecusum_fast.control.rules import Rules
from ecusum_fast.engine.backend import NativeBackend
from ecusum_fast.engine.capacity import plan_capacity
from ecusum_fast.engine.checks import self_check
from ecusum_fast.engine.checks.self_check import Check
from ecusum_fast.engine.graphs import Capture, cuda_capture
from ecusum_fast.engine.models.hardware import describe_device
from ecusum_fast.engine.models.loading import LoadedModel
from ecusum_fast.engine.models.network import AnyNetwork, with_kernels
from ecusum_fast.engine.runner import Runner, on_device
from ecusum_fast.engine.tuning.kept import choices_file, kept_choices
from ecusum_fast.engine.tuning.stopwatch import Stopwatch
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.policies import Vanilla
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.generation import Generation
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import EngineSettings, Sampling

if TYPE_CHECKING:
    from ecusum_fast.engine.tuning.tuner import Tuner

logger = logging.getLogger(__name__)


def is_compiled_for_gpu(on: AnyNetwork | self_check.KernelSetup) -> bool:
    return on.device.type == "cuda" and on.kernels.name == "triton"


def stopwatch_for(setup: self_check.KernelSetup) -> Stopwatch:
    """It replays graphs where the setup's kernels can be captured."""
    return Stopwatch(setup.device, cuda_capture() if is_compiled_for_gpu(setup) else None)


@contextmanager
def tuner_for(setup: self_check.KernelSetup) -> Iterator["Tuner"]:
    """Return a tuner that knows earlier choices for this kind of device, and keeps its own."""
    from ecusum_fast.engine.tuning.tuner import Tuner  # It imports Triton.

    with kept_choices(choices_file(describe_device(setup.device))) as kept:
        yield Tuner(setup, kept, partial(stopwatch_for, setup))


def with_tuned(setup: self_check.KernelSetup, kernel: str) -> self_check.KernelSetup:
    """Return the setup with that kernel as the engine would tune it, which only a GPU does."""
    if not is_compiled_for_gpu(setup):
        return setup
    with tuner_for(setup) as tuner:
        return replace(setup, kernels=tuner.tuned_kernels([kernel]))


def tune_products(setup: self_check.KernelSetup, products: list[Any], library: bool) -> None:
    """Tune the packed products, which keep their own settings."""
    if is_compiled_for_gpu(setup):
        with tuner_for(setup) as tuner:
            tuner.tune_products(products, library)


class Engine:
    """`checks` holds what was checked on this device, and `tuning` the settings chosen for it.

    What failed its check is not used.
    """

    def __init__(self, model: LoadedModel, settings: EngineSettings) -> None:
        self.model, self.settings = model, settings
        self.checks: list[Check] = []
        self.tuning: dict[str, str] = {}
        network = model.network
        tuned_gpu = is_compiled_for_gpu(network)
        with torch.no_grad(), on_device(network.device):
            if tuned_gpu:
                logger.info("Compiling the Triton kernels, unless they are cached, and warming up")
            for product in self._packed:  # An earlier engine may have tuned the same weights.
                product.take_defaults()
            if tuned_gpu and settings.tune:
                self.tune()
            if tuned_gpu and settings.self_check:
                self.verify_kernels()
            capacity = plan_capacity(self.model.network, settings)
            self.runner = Runner(self.model.network, model.vocabulary.size, capacity)
            if tuned_gpu and settings.self_check:
                self.verify_forward_pass()
            self._graphs = tuned_gpu and settings.cuda_graphs and network.capturable
            self._prepare()

    @property
    def fallbacks(self) -> dict[str, str]:
        return {check.name: check.problem for check in self.checks if check.problem}

    def verify_kernels(self) -> None:
        """Check each kernel at this model's shape, and use the reference for any that fails."""
        network = self.model.network
        checks = {c.name: c for c in self_check.check_kernels(self._setup(network))}
        failure = checks["recurrence"].problem if "recurrence" in checks else None
        if failure and network.kernels.name == "triton":  # Its simpler kernel can do it all.
            stepwise = partial(network.kernels.recurrence, blocks=False)
            simpler = with_kernels(network, replace(network.kernels, recurrence=stepwise))
            if not (again := self_check.check_kernel("recurrence", self._setup(simpler))).problem:
                network, checks["recurrence"] = simpler, again
                self._record([Check("recurrence_blocks", failure)], "a token at a time")
        self._fall_back(network, [*checks.values()])

    def verify_forward_pass(self) -> None:
        """Use the reference for any kernel that is wrong on the model's own activations."""
        failures: list[Check] = []
        finished = self_check.attempt(
            "forward_pass", lambda: failures.extend(self_check.check_forward_pass(self.runner))
        )
        if finished.problem:  # The reference forms need more memory than a step, for one thing.
            self._record([finished], "the kernels as their own checks passed them")
        self._fall_back(self.model.network, failures)
        self.runner.network = self.model.network

    def tune(self) -> None:
        """Give the kernels the settings that are quickest on this device, at this model's shape."""
        network, product = self.model.network, self.model.product
        # One that failed an earlier engine's check runs its reference form, whatever its blocks.
        packed = [each for each in self._packed if each.trusted and product != "library"]

        def choose() -> None:
            with tuner_for(self._setup(network)) as tuner:
                tuned = with_kernels(network, tuner.tuned_kernels())
                tuner.tune_products(packed, library=product != "own")
            self.model, self.tuning = replace(self.model, network=tuned), tuner.chosen

        check = self_check.attempt("tuning", choose)
        for each in packed if check.problem else ():
            each.take_defaults()
        self._record([check], "the kernels' default settings")

    def use_graphs(self, capture: Capture) -> None:
        """Capture decode steps, then mixed and drafted ones.

        What fails or replays wrongly goes on eagerly, but for drafts: they stop, since an eager
        step with them would be slower than a replayed one without.
        """
        # Of the reference forms, only these wait for the device, which a graph cannot hold.
        if {"attention", "convolution", "recurrence", "experts", "linear"} & self.fallbacks.keys():
            return
        if {"decode_step", "score"} & self.fallbacks.keys():
            self.runner.sample_outside_graphs()
        runner, verify = self.runner, self.settings.self_check
        checks = [self_check.capture_and_check(runner, capture, verify)]
        if checks[0].problem:
            self._graphs, runner.graphs = False, {}
        else:
            checks.append(self_check.capture_and_check(runner, capture, verify, mixed=True))
        if checks[-1].problem:
            runner.mixed_graphs = {}
        self._record(checks, "eager steps")
        if runner.graphs and runner.capacity.draft_tokens:
            check = self_check.capture_and_check(runner, capture, verify, drafted=True)
            if check.problem:
                runner.draft_graphs, runner.capacity = {}, replace(runner.capacity, draft_tokens=0)
            self._record([check], "steps without drafts")

    def start(self, recipe: Recipe) -> Generation[NativeBackend]:
        window = max(recipe.score.window, recipe.score.spike_window)
        rules = Rules(recipe, self.model.vocabulary, self.model.network.shape.max_positions)
        if window > self.runner.state.ring:
            with torch.no_grad(), on_device(self.model.network.device):
                self.runner.widen(window)
                self._prepare()
        return Generation(NativeBackend(self.runner), rules)

    def _fall_back(self, network: AnyNetwork, checks: list[Check]) -> None:
        reference = load_kernels("reference")
        names = {check.name for check in checks if check.problem}
        failed = {name: getattr(reference, name) for name in names - {"linear"}}
        for product in self._packed if "linear" in names else ():
            product.trusted = False
        network = with_kernels(network, replace(network.kernels, **failed))
        self.model = replace(self.model, network=network)
        self._record(checks, "its slow reference form")

    def _setup(self, network: AnyNetwork) -> self_check.KernelSetup:
        kinds = tuple(dict.fromkeys(product.weight.kind for product in self._packed))
        setup = self_check.KernelSetup.of(network, self.model.vocabulary.size)
        chosen = (blocks for p in self._packed if self.tuning for blocks in p.blocks.values())
        setup = replace(setup, product_blocks=tuple(dict.fromkeys(chosen)))
        return replace(setup, packed=kinds, kv_dtype=self.settings.kv_dtype)

    @property
    def _packed(self) -> list[Any]:
        """Triton's products on packed weights."""
        return [product for product in self.model.products if hasattr(product, "trusted")]

    def _prepare(self) -> None:
        """Compile or load every kernel now, so that no timing includes it."""
        network = self.model.network
        if network.kernels.name == "cpu" or network.device.type != "cpu":
            recipe = Recipe(sampling=Sampling(max_new_tokens=2, ignore_eos=True), policy=Vanilla())
            for _ in self.start(recipe).stream([Request(0, "warm-up", 0, [0, 0, 0])]):
                pass
        if self._graphs:
            self.use_graphs(cuda_capture())

    def _record(self, checks: list[Check], substitute: str) -> None:
        self.checks += checks
        for check in checks:
            if check.problem:
                logger.error(
                    "SELF-CHECK FAILED for %s on %s: %s. Falling back to %s. "
                    "Please report this with the output of `ecusum-fast doctor`.",
                    check.name,
                    self.model.network.device,
                    check.problem,
                    substitute,
                )
