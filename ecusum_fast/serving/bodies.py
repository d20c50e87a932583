"""What a request may hold. A field that cannot be honoured is refused unless it is neutral."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import from_json

from ecusum_fast.policies.exits.settings import ExitEnding, ExitName
from ecusum_fast.serving.errors import ApiError
from ecusum_fast.settings import MOST_LISTED
from ecusum_fast.tasks.chat import ChatEnding

# OpenAI's and vLLM's other fields, each with the values at which it asks for nothing. So does null.
NEUTRAL: dict[str, tuple[Any, ...]] = {
    "add_generation_prompt": (True,),
    "add_special_tokens": (False,),
    "allowed_token_ids": ([],),
    "bad_words": ([],),
    "best_of": (1,),
    "continue_final_message": (False,),
    "documents": ([],),
    "early_stopping": (False,),
    "echo": (False,),
    "function_call": ("none", "auto"),
    "functions": ([],),
    "include_reasoning": (True,),
    "include_stop_str_in_output": (False,),
    "length_penalty": (1,),
    "logit_bias": ({},),
    "min_tokens": (0,),
    "mm_payload": ("tensors",),
    "modalities": (["text"],),
    "parallel_tool_calls": (True, False),
    "priority": (0,),
    "response_format": ({"type": "text"},),
    "return_prompt_text": (False,),
    "return_token_offsets": (False,),
    "return_weight_versions": (False,),
    "routed_experts_prompt_start": (0,),
    "service_tier": ("auto", "default"),
    "spaces_between_special_tokens": (True,),
    "store": (False,),
    "suffix": ("",),
    "tool_choice": ("none", "auto"),
    "tools": ([],),
    "top_logprobs": (0,),
    "use_beam_search": (False,),
    "verbosity": ("medium",),
    "watermarking": (False,),
}
# These ask nothing of a reply.
_LABELS = "user", "metadata", "safety_identifier", "prompt_cache_key", "request_id"
Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
_Listed = Annotated[int, Field(ge=0, le=MOST_LISTED)]
_STOP = Annotated[str, Field(max_length=256)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


class StreamOptions(_Strict):
    include_usage: bool | None = None
    include_obfuscation: bool | None = None  # It asks for padding, which no client reads.
    continuous_usage_stats: Literal[False] | None = None


def _is_neutral(key: str, value: Any) -> bool:
    return any(
        value == neutral and isinstance(value, bool) == isinstance(neutral, bool)
        for neutral in NEUTRAL.get(key, ())
    )


class Envelope(_Strict):
    """What the body of any request shares."""

    model: str | None = None

    @classmethod
    def read(cls, raw: bytes) -> Self:
        try:
            values = from_json(raw, allow_inf_nan=False, cache_strings=False)
        except ValueError as error:
            raise ApiError(400, f"the body is not valid JSON: {error}") from None
        if not isinstance(values, dict):
            raise ApiError(400, "the body must be a JSON object")
        own = {field.alias or name for name, field in cls.model_fields.items()}
        for key, value in values.items():
            if not (key in own or key in _LABELS or value is None or _is_neutral(key, value)):
                known = "cannot be honoured at this value" if key in NEUTRAL else "is not supported"
                key = key[:80]
                raise ApiError(400, f"'{key}' {known}. Leave it out.", key, "unsupported_parameter")
        try:
            return cls.model_validate({key: values[key] for key in own if key in values})
        except ValidationError as error:
            problems = error.errors()
            key = str(problems[0]["loc"][0])
            reasons = dict.fromkeys(p["msg"] for p in problems[:8] if p["loc"][0] == key)
            raise ApiError(400, f"'{key}': {'; or: '.join(reasons)}", key) from None


class Chat(Envelope):
    """The fields that decide what the chat template makes of some messages."""

    messages: list[dict[str, Any]] = Field(min_length=1)
    chat_template_kwargs: dict[str, bool | int | float | str | None] | None = None
    add_generation_prompt: bool | None = None
    continue_final_message: bool | None = None
    reasoning_effort: Effort | None = None

    @property
    def chat_ending(self) -> ChatEnding:
        """Tell what follows the last message. With neither field, its role decides."""
        starts, continues = self.add_generation_prompt, self.continue_final_message
        if starts and continues:
            message = "'continue_final_message' and 'add_generation_prompt' cannot both be true"
            raise ApiError(400, message, "continue_final_message")
        if continues or (starts is None and continues is None):
            return "continue" if continues else "auto"
        return "none" if starts is False else "new_turn"


class Body(Envelope):
    """A request to decode. None leaves a setting as the server has it."""

    n: int | None = Field(default=None, ge=1)
    seed: int | None = Field(default=None, ge=-(2**63), lt=2**64)
    max_tokens: int | None = Field(default=None, ge=0)
    max_completion_tokens: int | None = Field(default=None, ge=0)
    stop: _STOP | Annotated[list[_STOP], Field(max_length=16)] | None = None
    stop_in: Literal["auto", "reply", "all"] | None = None
    return_token_ids: bool | None = None
    return_tokens_as_token_ids: bool | None = None
    stream: bool | None = None
    stream_options: StreamOptions | None = None

    temperature: float | None = Field(default=None, ge=0, le=100)
    top_p: float | None = Field(default=None, gt=0, le=1)
    top_k: int | None = Field(default=None, ge=-1, lt=2**31)  # -1 is vLLM's off
    min_p: float | None = Field(default=None, ge=0, le=1)
    presence_penalty: float | None = Field(default=None, ge=-2, le=2)
    frequency_penalty: float | None = Field(default=None, ge=-2, le=2)
    repetition_penalty: float | None = Field(default=None, ge=1e-6, le=1e6)
    ignore_eos: bool | None = None
    stop_token_ids: list[int] | None = Field(default=None, max_length=256)
    skip_special_tokens: bool | None = None

    thinking_token_budget: int | None = Field(default=None, ge=-1, lt=2**31)  # -1 is vLLM's off
    reasoning_effort: Effort | None = None

    policy: str | None = None
    ending: Literal["auto", "answer", "write_up"] | None = None
    exit: ExitName | None = None
    exit_tau: float | None = Field(default=None, ge=-1e30, le=1e30)
    exit_ending: ExitEnding | None = None
    exit_delta: float | None = None
    exit_statistic: str | None = None
    exit_prompts: str | None = None
    exit_gap: int | None = None
    exit_cue: _STOP | None = None
    exit_places: str | None = None
    exit_words: list[_STOP] | None = Field(default=None, max_length=16)
    exit_max_tokens: int | None = None
    detector: str | None = None
    mu0: float | None = Field(default=None, ge=0, le=1)
    lambda_: float | None = Field(default=None, gt=0, le=1e6, alias="lambda")
    tau: float | None = Field(default=None, ge=-1e30, le=1e30)


class ChatBody(Chat, Body):
    logprobs: bool | None = None
    top_logprobs: _Listed | None = None

    @property
    def listed(self) -> int | None:
        """Return how many likeliest tokens to give, if any log-probabilities are wanted."""
        if self.top_logprobs and not self.logprobs:
            raise ApiError(400, "'top_logprobs' needs logprobs=true", "top_logprobs")
        return (self.top_logprobs or 0) if self.logprobs else None


_Ids = Annotated[list[int], Field(min_length=1, fail_fast=True)]


class TextBody(Body):
    prompt: str | _Ids | Annotated[list[str | _Ids], Field(min_length=1, fail_fast=True)]
    logprobs: _Listed | bool | None = None  # 0 asks for those of the tokens themselves
    echo: bool | None = None
    add_special_tokens: bool | None = None

    @property
    def listed(self) -> int | None:
        """See `ChatBody`."""
        if self.logprobs is True:
            raise ApiError(400, "'logprobs' is the number of likeliest tokens to give", "logprobs")
        return None if self.logprobs is False else self.logprobs


class TokenizeBody(Chat):
    """It has either `messages` or a `prompt`."""

    messages: list[dict[str, Any]] = Field(default_factory=list)
    prompt: str | None = None
    add_special_tokens: bool | None = None
    return_token_strs: bool | None = None


class DetokenizeBody(Envelope):
    tokens: list[int] = Field(fail_fast=True)
