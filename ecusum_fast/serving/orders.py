"""From a request's body to what the engine is asked for: prompts in tokens, and one recipe."""

import dataclasses
import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ecusum_fast.control.calibration.exits.section import threshold_at
from ecusum_fast.errors import UsageError
from ecusum_fast.monitor.detectors import Detector, named_detector
from ecusum_fast.policies import Policy, Rescue, named_policy
from ecusum_fast.policies.exits.settings import PROBING, Exit
from ecusum_fast.recipe import Recipe
from ecusum_fast.serving.bodies import Body, Chat, ChatBody, DetokenizeBody, TextBody, TokenizeBody
from ecusum_fast.serving.errors import ApiError
from ecusum_fast.serving.settings import ServerSettings
from ecusum_fast.settings import Reasoning, Sampling
from ecusum_fast.tasks.problems.prompts import PromptSettings
from ecusum_fast.tasks.reading.messages import SYSTEM_ROLES, messages_text, read_messages
from ecusum_fast.tasks.vocabulary import Vocabulary

logger = logging.getLogger(__name__)

_SAMPLING = set(Sampling.model_fields) - {"max_new_tokens", "logprobs"}
_REMEMBERED = 65_536  # seeded prompts
_WARNED_OF = 64  # template arguments, so that clients cannot fill the log
_EFFORT = "reasoning_effort"
# For a template that knows no efforts: the share of a request's tokens that may be reasoning.
_PERCENT = {"none": 0, "minimal": 10, "low": 20, "medium": 50, "high": 80, "xhigh": 95}
_SWITCHES = "enable_thinking", "thinking"  # the template arguments that turn reasoning on
_NAMES_A_CONTROL = {"detector", "mu0", "lambda_", "tau", "ending"}


@dataclass(frozen=True)
class Prompt:
    ids: list[int]
    text: str | None  # as a trace keeps it
    chat: bool = False  # whether it went through the chat template


@dataclass(frozen=True)
class Order:
    """Choice `i` is sample `i % n` of prompt `i // n`, with the noise of `Decoder.generate`."""

    prompts: list[Prompt]
    recipe: Recipe
    streams: bool = False
    listed: int | None = None  # likeliest tokens to give, if any log-probabilities are wanted
    echoes: bool = False
    decodes: bool = True  # False under max_tokens=0
    returns_ids: bool = False
    names_by_id: bool = False  # whether log-probabilities name a token as "token_id:N"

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


@contextmanager
def _as_bad_request() -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise ApiError(400, str(error)[:500]) from None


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
class RequestParser:
    """`context` is the most tokens of one sequence, by the model's positions and by the pool.

    `implied_policy` is the policy of a request that names a detector or a key, but no policy.
    `exit_calibration` is the `exit` section of the server's calibration, if it has one.
    """

    name: str
    recipe: Recipe
    prompting: PromptSettings
    settings: ServerSettings
    vocabulary: Vocabulary
    context: int
    implied_policy: Policy
    exit_calibration: dict[str, Any]
    _unread: set[str] = dataclasses.field(default_factory=set)  # arguments that were warned of
    _repeats: _Repeats = dataclasses.field(default_factory=_Repeats)

    def take(self, body: ChatBody | TextBody) -> Order:
        self.check_model(body.model)
        if body.stream_options and not body.stream:
            raise ApiError(400, "'stream_options' needs stream=true", "stream_options")
        with _as_bad_request():
            if isinstance(body, ChatBody):
                self._check_choices(body, 1)
                prompts = [self._chat(body)]
            else:
                several = isinstance(body.prompt, list) and not isinstance(body.prompt[0], int)
                given: Any = body.prompt if several else [body.prompt]
                self._check_choices(body, len(given))
                prompts = [self._text(prompt, body.add_special_tokens) for prompt in given]
            if not all(prompt.ids for prompt in prompts):
                raise UsageError("the prompt is empty")
            budget = self._budget(body, max(len(p.ids) for p in prompts))
            recipe = self._recipe(body, budget)
        forms = bool(body.stream), body.listed, _echoes(body), budget > 0
        by_ids = bool(body.return_token_ids), bool(body.return_tokens_as_token_ids)
        order = Order(prompts, recipe, *forms, *by_ids)
        if body.seed is not None or self.settings.seed is not None:
            self._repeats.note(order)
        return order

    def check_model(self, name: str | None) -> None:
        if name not in (None, self.name):
            message = f"this server has the model '{self.name}' alone"
            raise ApiError(404, message, "model", "model_not_found")

    def tokenize(self, body: TokenizeBody) -> dict[str, Any]:
        """Return the tokens that a completion or a chat with that prompt would be given."""
        self.check_model(body.model)
        if (body.prompt is None) != bool(body.messages):
            raise ApiError(400, "give either 'prompt' or 'messages'", "prompt")
        if body.messages and body.add_special_tokens:
            raise ApiError(400, "the chat template adds the special tokens", "add_special_tokens")
        with _as_bad_request():
            text, special = body.prompt, body.add_special_tokens
            ids = (self._chat(body) if text is None else self._text(text, special)).ids
        if self.vocabulary.may_be_cut(ids):
            message = f"the text has over {len(ids):,} tokens, far more than the model can read"
            raise ApiError(400, message, "prompt", "context_length_exceeded")
        spell = self.vocabulary.tokenizer.convert_ids_to_tokens
        counts = {"count": len(ids), "max_model_len": self.context}
        return counts | {
            "tokens": ids,
            "token_strs": spell(ids) if body.return_token_strs else None,
        }

    def detokenize(self, body: DetokenizeBody) -> dict[str, Any]:
        self.check_model(body.model)
        self._check_ids(body.tokens, "tokens")
        return {"prompt": self.vocabulary.decode(body.tokens, special=True)}

    def _check_ids(self, ids: list[int], field: str) -> None:
        if ids and not 0 <= min(ids) <= max(ids) < self.vocabulary.size:
            raise ApiError(400, f"token ids run from 0 to {self.vocabulary.size - 1}", field)

    def _check_choices(self, body: Body, prompts: int) -> None:
        most = min(self.settings.limits.n, self.settings.limits.queue)
        if prompts * (body.n or self.recipe.sampling.n) > most:
            raise ApiError(400, f"a request may ask for {most} choices, over all prompts", "n")

    def _chat(self, body: Chat) -> Prompt:
        vocabulary, prompting = self.vocabulary, self.prompting
        asked = {k: v for k, v in (body.chat_template_kwargs or {}).items() if v is not None}
        for problem in vocabulary.unread_template_args(asked, None):
            if problem not in self._unread and len(self._unread) < _WARNED_OF:
                self._unread.add(problem)
                logger.warning("chat_template_kwargs: %r", problem[-200:])
        messages = read_messages(body.messages, "messages")
        system = None if messages[0]["role"] in SYSTEM_ROLES else prompting.system
        effort: dict[str, Any] = {}
        if body.reasoning_effort not in (None, "none"):
            effort = {_EFFORT: body.reasoning_effort, **dict.fromkeys(_SWITCHES, True)}
        templating = prompting.template_args | effort | asked, prompting.date, body.chat_ending
        ids = vocabulary.encode_prompt(messages, None, system, *templating)
        return Prompt(ids, messages_text(messages), chat=True)

    def _text(self, prompt: str | list[int], add_special_tokens: bool | None) -> Prompt:
        if not isinstance(prompt, str):
            self._check_ids(prompt, "prompt")
            return Prompt(prompt, None)
        return Prompt(self.vocabulary.encode_raw(prompt, add_special_tokens is not False), prompt)

    def _budget(self, body: Body, prompt_length: int) -> int:
        """Return the token budget. A requested one must fit, and the server's own is cut to fit."""
        asked = body.max_completion_tokens
        asked, most = body.max_tokens if asked is None else asked, self.settings.limits.max_tokens
        if asked and most and asked > most:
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
        if detector.objection:
            message = f"detector={detector.name} works only where the server was started with it"
            raise ApiError(400, message, "detector")
        changes = body.model_dump(include={"mu0", "lambda_", "tau"}, exclude_none=True)
        return detector.changed(**changes) if changes else detector

    def _exit(self, body: Body) -> Exit:
        """A threshold holds for the rule, the statistic and the probes that it was fitted with."""
        settings, fields = self.recipe.exit, {f"exit_{key}" for key in Exit.model_fields}
        given = body.model_dump(include=fields, exclude_none=True)
        changes = {field.removeprefix("exit_"): value for field, value in given.items()}
        if body.exit not in (None, settings.name):
            settings = settings.changed(name=body.exit, tau=None, statistic="auto", prompts="all")
        if "tau" in changes and settings.prompts == "none":
            settings = settings.changed(prompts="boxed")
        for key in changes:
            if not (settings.exits or (settings.probes and key in (*PROBING, "prompts"))):
                message = f"'exit_{key}' needs an 'exit' that has a threshold"
                raise ApiError(400, message, f"exit_{key}")
        asked = Exit.parse(dict(settings) | changes, "exit")
        if asked.delta != settings.delta and "tau" not in changes:
            if self.exit_calibration.get("name") != asked.name:
                message = "'exit_delta' needs a server that has calibrated this exit"
                raise ApiError(400, message, "exit_delta")
            asked = asked.changed(tau=threshold_at(self.exit_calibration, asked.delta))
        if asked.needs_calibration:
            raise ApiError(400, "this server has not calibrated probes: give 'exit_tau'", "exit")
        if asked.exits and asked.rule != settings.rule and "tau" not in changes:
            raise ApiError(400, "another 'exit_statistic' needs its own 'exit_tau'", "exit_tau")
        return asked

    def _template_takes_effort(self, body: Body) -> bool:
        """No template is trusted with `none`, which a budget of 0 ensures."""
        chats = isinstance(body, ChatBody) and body.reasoning_effort not in (None, "none")
        return chats and not self.vocabulary.unread_template_args([_EFFORT], None)

    def _reasoning(self, body: Body, tokens: int) -> Reasoning:
        reasoning, effort = self.recipe.reasoning, body.reasoning_effort
        budget, field = body.thinking_token_budget, "thinking_token_budget"
        found = self.vocabulary.markup(reasoning.tags).found
        if budget is None and effort and not self._template_takes_effort(body):
            budget, field = -1 if effort == "max" else tokens * _PERCENT[effort] // 100, _EFFORT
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
        policy = recipe.policy
        if body.policy not in (None, policy.name):
            policy = named_policy(str(body.policy))
            if isinstance(policy, Rescue):
                raise ApiError(400, "this server holds one model, so it cannot rescue", "policy")
        elif not body.policy and body.model_dump(include=_NAMES_A_CONTROL, exclude_none=True):
            policy = self.implied_policy
        seeds = body.seed, self.settings.seed, secrets.randbits(52)  # Exact in any JSON reader.
        return recipe.changed(
            sampling=recipe.sampling.changed(max_new_tokens=max(1, budget), **sampling),
            policy=policy.changed(ending=body.ending) if body.ending else policy,
            reasoning=self._reasoning(body, budget),
            detector=self._detector(body),
            exit=self._exit(body),
            seed=next(seed for seed in seeds if seed is not None),
        )
