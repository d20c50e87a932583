"""From a request's body to what the engine is asked for: prompts in tokens, and one recipe."""

import dataclasses
import logging
import secrets
from dataclasses import dataclass
from typing import Any

from ecusum_fast.data.prompts import PromptSettings
from ecusum_fast.errors import UsageError
from ecusum_fast.exits import Exit
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.monitor.detectors import Detector, named_detector
from ecusum_fast.policies import named_policy
from ecusum_fast.reading.messages import messages_text, read_messages
from ecusum_fast.recipe import Recipe
from ecusum_fast.serving.bodies import Body, ChatBody, TextBody
from ecusum_fast.serving.errors import ApiError
from ecusum_fast.serving.settings import ServerSettings
from ecusum_fast.settings import Reasoning, Sampling

logger = logging.getLogger(__name__)

_SAMPLING = set(Sampling.model_fields) - {"max_new_tokens", "logprobs"}
_REMEMBERED = 65_536  # seeded prompts
_EFFORT = "reasoning_effort"
# For a template that knows no efforts: the share of a request's tokens that may be reasoning.
_PERCENT = {"none": 0, "minimal": 10, "low": 20, "medium": 50, "high": 80, "xhigh": 95}


@dataclass(frozen=True)
class Prompt:
    ids: list[int]
    text: str | None  # as a trace keeps it
    reasoning: bool | None = False  # whether it leaves a reasoning block open


@dataclass(frozen=True)
class Order:
    """Choice `i` is sample `i % n` of prompt `i // n`, with the noise of `Decoder.generate`."""

    prompts: list[Prompt]
    recipe: Recipe
    streams: bool = False
    listed: int | None = None  # likeliest tokens to give, if any log-probabilities are wanted
    echoes: bool = False
    decodes: bool = True  # False under max_tokens=0

    @property
    def choices(self) -> int:
        return len(self.prompts) * self.recipe.sampling.n

    @property
    def only_scores(self) -> bool:
        """Harnesses ask for one new token where they want none."""
        return self.echoes and self.recipe.sampling.max_new_tokens == 1

    def prompt_of(self, choice: int) -> Prompt:
        return self.prompts[choice // self.recipe.sampling.n]


def _echoes(body: Body) -> bool:
    return isinstance(body, TextBody) and bool(body.echo)


class _Repeats:
    """Says once that a prompt came again with the same seed, which a harness's votes hide."""

    def __init__(self) -> None:
        self._seen: set[int] | None = set()

    def note(self, order: Order) -> None:
        sampling = order.recipe.sampling
        if self._seen is None or not (order.decodes and sampling.temperature):
            return
        recipe = order.recipe.model_dump_json()
        keys = {hash((recipe, item, *prompt.ids)) for item, prompt in enumerate(order.prompts)}
        if self._seen.isdisjoint(keys):
            if len(self._seen) >= _REMEMBERED:
                self._seen.clear()
            self._seen |= keys
            return
        self._seen = None
        logger.warning(
            "a prompt came again with the same seed, so it gets the same samples. For repeats that "
            "differ, send no seed (in lm-eval, --gen_kwargs seed=None) or ask for n samples."
        )


@dataclass(frozen=True)
class Desk:
    """`context` is the most tokens of one sequence, by the model's positions and by the pool."""

    name: str
    recipe: Recipe
    prompting: PromptSettings
    settings: ServerSettings
    vocabulary: Vocabulary
    context: int
    _repeats: _Repeats = dataclasses.field(default_factory=_Repeats)

    def take(self, body: ChatBody | TextBody) -> Order:
        if body.model not in (None, self.name):
            message = f"this server has the model '{self.name}' alone"
            raise ApiError(404, message, "model", "model_not_found")
        if body.stream_options and not body.stream:
            raise ApiError(400, "'stream_options' needs stream=true", "stream_options")
        try:
            if isinstance(body, ChatBody):
                self._check_choices(body, 1)
                prompts = [self._chat(body)]
            else:
                several = isinstance(body.prompt, list) and not isinstance(body.prompt[0], int)
                given: Any = body.prompt if several else [body.prompt]
                self._check_choices(body, len(given))
                prompts = list(map(self._text, given))
            if not all(prompt.ids for prompt in prompts):
                raise UsageError("the prompt is empty")
            budget = self._budget(body, max(len(p.ids) for p in prompts))
            recipe = self._recipe(body, budget)
        except UsageError as error:
            raise ApiError(400, str(error)[:500]) from None
        order = Order(prompts, recipe, bool(body.stream), body.listed, _echoes(body), budget > 0)
        if body.seed is not None or self.settings.seed is not None:
            self._repeats.note(order)
        return order

    def _check_choices(self, body: Body, prompts: int) -> None:
        most = min(self.settings.limits.n, self.settings.limits.queue)
        if prompts * (body.n or self.recipe.sampling.n) > most:
            raise ApiError(400, f"a request may ask for {most} choices, over all prompts", "n")

    def _chat(self, body: ChatBody) -> Prompt:
        vocabulary, asked = self.vocabulary, body.chat_template_kwargs or {}
        if unread := vocabulary.unread_template_args(asked, None):
            raise ApiError(400, f"chat_template_kwargs.{unread[0][-200:]}", "chat_template_kwargs")
        messages = read_messages(body.messages, "messages")
        system = None if messages[0]["role"] == "system" else self.prompting.system
        effort = {_EFFORT: body.reasoning_effort} if self._template_takes_effort(body) else {}
        arguments = self.prompting.template_args | effort | asked
        ids = vocabulary.encode_prompt(messages, None, system, arguments, self.prompting.date)
        opened = vocabulary.markup(self.recipe.reasoning.tags).leaves_open(ids)
        return Prompt(ids, messages_text(messages), opened)

    def _text(self, prompt: str | list[int]) -> Prompt:
        if isinstance(prompt, str):
            return Prompt(self.vocabulary.encode_prompt(prompt, chat=False), prompt)
        if not 0 <= min(prompt) <= max(prompt) < self.vocabulary.size:
            raise ApiError(400, f"token ids run from 0 to {self.vocabulary.size - 1}", "prompt")
        return Prompt(prompt, None)

    def _budget(self, body: Body, prompt_length: int) -> int:
        """One that was asked for must fit. The server's own is cut to what does."""
        spellings = {body.max_tokens, body.max_completion_tokens} - {None}
        if len(spellings) > 1:
            raise ApiError(400, "'max_tokens' and 'max_completion_tokens' differ", "max_tokens")
        asked, most = next(iter(spellings), None), self.settings.limits.max_tokens
        if asked and asked > most:
            raise ApiError(400, f"a request may ask for {most:,} tokens", "max_tokens")
        if asked == 0 and not _echoes(body):
            raise ApiError(
                400, "'max_tokens' may be 0 only in a completion with echo", "max_tokens"
            )
        least = 1 if asked is None else asked
        if prompt_length + least > self.context:
            message = (
                f"This model's maximum context length is {self.context} tokens. The prompt has "
                f"{prompt_length}, and {least} more were asked for."
            )
            raise ApiError(400, message, "max_tokens", "context_length_exceeded")
        own = min(self.recipe.sampling.max_new_tokens, self.context - prompt_length)
        return own if asked is None else asked

    def _detector(self, body: Body) -> Detector:
        own = body.detector is None or body.detector == self.recipe.detector.name
        detector = self.recipe.detector if own else named_detector(str(body.detector))
        changes = body.model_dump(include={"mu0", "lambda_", "tau"}, exclude_none=True)
        return detector.changed(**changes) if changes else detector

    def _exit(self, body: Body) -> Exit:
        """Another rule than the server's has none of its threshold."""
        settings = self.recipe.exit
        if body.exit not in (None, settings.name):
            settings = settings.changed(name=body.exit, tau=None, statistic="auto", prompts="all")
        if body.exit_tau is not None:
            prompts = "boxed" if settings.prompts == "none" else settings.prompts
            settings = settings.changed(tau=body.exit_tau, prompts=prompts)
        for field in "exit_tau", "exit_ending":
            if getattr(body, field) is not None and not settings.exits:
                raise ApiError(400, f"'{field}' needs an 'exit' that has a threshold", field)
        if settings.needs_calibration:
            raise ApiError(400, "this server has not calibrated probes: give 'exit_tau'", "exit")
        return settings.changed(ending=body.exit_ending or settings.ending)

    def _template_takes_effort(self, body: Body) -> bool:
        """No template is trusted with `none`, which a budget of 0 ensures."""
        chats = isinstance(body, ChatBody) and body.reasoning_effort not in (None, "none")
        return chats and not self.vocabulary.unread_template_args([_EFFORT], None)

    def _reasoning(self, body: Body, tokens: int) -> Reasoning:
        reasoning, effort = self.recipe.reasoning, body.reasoning_effort
        budget, field = body.thinking_token_budget, "thinking_token_budget"
        found = self.vocabulary.markup(reasoning.tags).found
        if budget is None and effort and not self._template_takes_effort(body):
            budget, field = tokens * _PERCENT[effort] // 100, _EFFORT
            if effort == "none" and not found:
                return reasoning
        if budget is None:
            return reasoning
        if budget >= 0 and not found:
            message = (
                f"'{field}' needs the tags that this model reasons between, and none were found. "
                "Start the server with reasoning.tags."
            )
            raise ApiError(400, message, field)
        return reasoning.changed(budget=None if budget < 0 else budget)

    def _recipe(self, body: ChatBody | TextBody, budget: int) -> Recipe:
        """Names are looked up among the built-in classes, so a request imports nothing."""
        recipe, sampling = self.recipe, body.model_dump(include=_SAMPLING, exclude_none=True)
        if sampling.get("top_k") == -1:
            sampling["top_k"] = 0
        if body.listed is not None:
            sampling["logprobs"] = max(1, body.listed, recipe.sampling.logprobs)
        own = body.policy is None or body.policy == recipe.policy.name
        policy = recipe.policy if own else named_policy(str(body.policy))
        seeds = body.seed, self.settings.seed, secrets.randbits(52)  # Exact in any JSON reader.
        return recipe.changed(
            sampling=recipe.sampling.changed(max_new_tokens=max(1, budget), **sampling),
            policy=policy.changed(ending=body.ending) if body.ending else policy,
            reasoning=self._reasoning(body, budget),
            detector=self._detector(body),
            exit=self._exit(body),
            seed=next(seed for seed in seeds if seed is not None),
        )
