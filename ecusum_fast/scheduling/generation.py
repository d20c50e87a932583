"""A generation gives each request a controller, and has a back end draw its tokens."""

import logging
from collections.abc import Container, Iterable, Iterator
from typing import Generic, TypeVar

from ecusum_fast.control.commands import Finish
from ecusum_fast.control.controller import Controller
from ecusum_fast.control.rules import Rules
from ecusum_fast.scheduling.backend import Activity, Backend
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.traces.trace import Trace, noise_key

logger = logging.getLogger(__name__)

B = TypeVar("B", bound=Backend)


class Generation(Generic[B]):
    """`rules` apply to the requests that bring no recipe.

    With `contains_errors`, a detector or a policy that raises fails its own sequence, not the step.
    """

    contains_errors = False

    def __init__(self, backend: B, rules: Rules) -> None:
        self.backend = backend
        self.rules = rules
        self._requests: dict[Controller, Request] = {}  # all that are in flight
        self._finished_early: list[Controller] = []  # The back end never saw these.
        self._past_alarms = 0
        self._warned_of_context = False
        self._warned_of_probes = False

    @property
    def in_flight(self) -> int:
        return len(self._requests)

    def activity(self) -> Activity:
        alarms = sum(len(controller.transcript.alarms) for controller in list(self._requests))
        return self.backend.activity()._replace(alarms=self._past_alarms + alarms)

    def check(self, prompt_lengths: Iterable[int], rules: Rules | None = None) -> None:
        """Refuse prompts that the back end has no room for, and warn once of cut token limits."""
        rules = rules or self.rules
        limits = {length: rules.token_limit(length) for length in prompt_lengths}
        limits = {length: limit for length, limit in limits.items() if length and limit > 0}
        self.backend.require_room(max(map(sum, limits.items()), default=0))
        wanted = rules.recipe.sampling.max_new_tokens
        if not self._warned_of_context and min(limits.values(), default=wanted) < wanted:
            self._warned_of_context = True
            logger.warning(
                "a prompt and %d new tokens pass the model's %d positions, so it ends there",
                wanted,
                rules.max_positions,
            )

    def submit(self, request: Request) -> None:
        """Start a request. Its trace comes from a later `step`."""
        rules = self.rules
        if request.recipe:
            rules = Rules(request.recipe, rules.vocabulary, rules.max_positions)
        decodes = not request.reading or request.reading.decodes
        if decodes:
            self.check([len(request.prompt_ids)], rules)
        controller = Controller(
            rules,
            request.prompt_ids,
            chat=request.chat,
            decodes=decodes,
            contains_errors=self.contains_errors,
            key=noise_key(rules.recipe.seed, request.item_id, request.sample),
        )
        self._warn_if_unprobed(controller)
        commands = controller.start(request.vanilla, request.first)
        if Finish() in commands:
            self._finished_early.append(controller)
        else:
            self.backend.add(request, controller, commands)
        self._requests[controller] = request

    def cancel(self, index: int) -> bool:
        """Drop the request of that index. Return False if it is not in flight."""
        for controller, request in self._requests.items():
            if request.index == index:
                del self._requests[controller]
                if controller in self._finished_early:
                    self._finished_early.remove(controller)
                else:
                    self.backend.remove(controller)
                return True
        return False

    def withdraw(self, index: int) -> int:
        """Drop the request of that index, which is in flight, and return its cost so far."""
        controller = next(
            each for each, request in self._requests.items() if request.index == index
        )
        if controller not in self._finished_early:
            self.backend.catch_up(controller)
        self.cancel(index)
        return controller.transcript.cost

    def step(self) -> list[Trace]:
        """Run one batch, and return the traces of the sequences that ended."""
        finished = self.backend.step()
        finished, self._finished_early = self._finished_early + finished, []
        requests = [self._requests.pop(controller) for controller in finished]
        traces = [
            controller.trace(request.index, request.item_id, request.sample)
            for controller, request in zip(finished, requests, strict=True)
        ]
        self._past_alarms += sum(len(trace.alarms) for trace in traces)
        return traces

    def stream(self, requests: Iterable[Request]) -> Iterator[list[Trace]]:
        """Yield after every step. Requests are read as room appears, so memory stays flat."""
        source, room = iter(requests), 2 * self.backend.max_batch
        while True:
            while self.in_flight < room and (request := next(source, None)) is not None:
                self.submit(request)
            if not self.in_flight:
                return
            yield self.step()

    def running(self, indices: Container[int]) -> Iterator[tuple[int, Controller]]:
        """Yield each of these requests that is being decoded, with its controller up to date."""
        for controller in self.backend.running():
            if (index := self._requests[controller].index) in indices:
                self.backend.catch_up(controller)
                yield index, controller

    def _warn_if_unprobed(self, controller: Controller) -> None:
        is_unprobed = not (controller.asks_for_box or controller.prober)
        if controller.rules.recipe.exit.exits and is_unprobed and not self._warned_of_probes:
            self._warned_of_probes = True
            logger.warning(
                "a prompt asks for no short answer in a box, so it gets no probes, and the %s "
                "acts alone. To probe it and end it with a box, set exit.prompts=all and "
                "exit.ending=answer.",
                "guard" if controller.policy.name == "guard" else "policy",
            )
