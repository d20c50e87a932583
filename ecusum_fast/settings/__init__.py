"""The settings of sampling, the score, the engine and the model."""

import datetime
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ecusum_fast.settings.base import Settings

Precision = Literal["auto", "fp16", "bf16", "fp32", "nf4"]
Backend = Literal["auto", "triton", "cpu", "reference"]
KvDtype = Literal["auto", "fp8", "int8", "int4"]
DEFAULT_MODEL = "deepseek-ai/DeepSeek-R1-Distill-Qwen-1.5B"
MAX_WINDOW = 2048
MOST_LISTED = 20  # likeliest tokens at one position
PROMPT_DATE = datetime.date(2024, 7, 26)  # today, to a chat template: Llama 3's own default


class Sampling(Settings):
    temperature: float = Field(default=0.6, ge=0)
    min_p: float = Field(default=0.05, ge=0, le=1)
    max_new_tokens: int = Field(default=2048, ge=1)
    n: int = Field(default=1, ge=1)
    ignore_eos: bool = False
    top_k: int = Field(default=0, ge=0)  # 0 is off
    top_p: float = Field(default=1.0, gt=0, le=1)
    presence_penalty: float = Field(default=0.0, ge=-1e30, le=1e30)
    stop: tuple[str, ...] = ()
    stop_in: Literal["auto", "reply", "all"] = "auto"  # auto: reply in a chat, and all in raw text
    repetition_penalty: float = Field(default=1.0, ge=1e-6, le=1e6)
    frequency_penalty: float = Field(default=0.0, ge=-1e20, le=1e20)
    stop_token_ids: tuple[Annotated[int, Field(ge=0)], ...] = ()
    logprobs: int = Field(default=0, ge=0, le=MOST_LISTED)  # likeliest tokens kept at each position
    skip_special_tokens: bool = True  # in the text; an EOS never shows

    @field_validator("stop", mode="before")
    @classmethod
    def _one_or_several(cls, stop: Any) -> Any:
        strings = () if stop is None else [stop] if isinstance(stop, str) else stop
        if isinstance(strings, list | tuple) and "" in strings:
            raise ValueError("an empty string would end every sequence at once")
        return strings


class Reasoning(Settings):
    tags: Literal["auto"] | tuple[str, str] = "auto"  # auto: from the tokenizer and its template
    budget: int | None = Field(default=None, ge=0, lt=2**31)  # tokens, over all blocks

    @field_validator("tags", mode="before")
    @classmethod
    def _a_pair(cls, tags: Any) -> Any:
        if tags is None or tags == "auto":
            return "auto"
        pair = list(tags) if isinstance(tags, Sequence) and not isinstance(tags, str) else []
        if len(pair) != 2 or not all(isinstance(tag, str) and tag.strip() for tag in pair):
            raise ValueError(
                f"{tags!r} is neither auto nor two texts that open and close the reasoning. Quote "
                """each, as in 'reasoning.tags=["[THINK]","[/THINK]"]'."""
            )
        if pair[0].strip() == pair[1].strip():
            raise ValueError("the opening and the closing tag must differ")
        return tuple(tag.strip() for tag in pair)  # Tokens take in the space around a tag.

    @field_validator("budget", mode="before")
    @classmethod
    def _a_count(cls, budget: Any) -> Any:
        if isinstance(budget, bool):
            raise ValueError("it is a number of tokens, or null")
        return None if str(budget).lower() == "none" else budget


class Score(Settings):
    """a = min(1, w_rep * r + w_ent * u)."""

    w_rep: float = Field(default=0.7, ge=0)
    w_ent: float = Field(default=0.3, ge=0)
    ngram: int = Field(default=4, ge=1)
    window: int = Field(default=128, ge=2, le=MAX_WINDOW)
    spike_window: int = Field(default=64, ge=1, le=MAX_WINDOW)
    spike_warmup: int = Field(default=8, ge=1)
    spike_sigmas: float = Field(default=3.0, gt=0)
    spike_floor: float = Field(default=0.1, gt=0)

    @model_validator(mode="after")
    def _windows_hold_their_contents(self) -> Self:
        if self.ngram >= self.window:
            raise ValueError("ngram must be shorter than window")
        if self.spike_warmup > self.spike_window:
            raise ValueError("spike_warmup must not exceed spike_window")
        return self


class EngineSettings(Settings):
    """How the work is scheduled. Only `kv_dtype` changes the distribution of the tokens."""

    max_batch: int | None = Field(default=None, ge=1)
    kv_tokens: int | None = Field(default=None, ge=1)
    prefill_tokens: int | None = Field(default=None, ge=1)
    memory_fraction: float | None = Field(default=None, gt=0, le=1)
    cuda_graphs: bool = True
    self_check: bool = True
    draft_tokens: int | None = Field(default=None, ge=0)
    free_rows: float | None = Field(default=None, gt=0)
    snapshots: int = Field(default=3, ge=0)  # recurrent states that a sequence keeps to go back to
    kv_dtype: KvDtype = "auto"  # auto is the model's precision
    tune: Literal["auto", False] = "auto"  # auto times the kernels' settings once on a kind of GPU


class ModelSettings(Settings):
    path: str = Field(default=DEFAULT_MODEL, min_length=1)
    revision: str | None = None
    trust_remote_code: bool = False
    file: str | None = None  # the GGUF file in a folder or a repository
    config: str | None = None  # a model whose config.json stands in for a GGUF file's header
    adapter: str | None = None  # a LoRA adapter to merge; "none" passes over one beside the weights
    implementation: Literal["auto", "native", "transformers"] = "auto"
    long_rope: bool = False  # LongRoPE's long factors at every position, and its whole context
    expand: Literal["auto"] | bool = "auto"  # auto keeps quantized weights packed where it can
    product: Literal["auto", "own", "library", "rounded"] = "auto"


class DecoderSettings(Settings):
    """Everything that a loaded `Decoder` depends on."""

    model: ModelSettings = ModelSettings()
    precision: Precision = "auto"
    backend: Backend = "auto"
    device: str = "auto"
    engine: EngineSettings = EngineSettings()
