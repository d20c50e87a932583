"""The settings of sampling, the score, the engine and the model."""

import datetime
import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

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


class RemoteSettings(Settings):
    """With a `url`, that server draws the tokens, and no weights are loaded."""

    url: str | tuple[str, ...] | None = None  # or the addresses of several replicas
    kind: Literal["auto", "vllm", "llama.cpp", "sglang", "ecusum"] = "auto"
    model: str | None = None  # None is the server's only one
    concurrency: int = Field(default=64, ge=1)  # sequences in flight on each replica
    timeout: float = Field(default=600, gt=0)  # seconds of silence
    retries: int = Field(default=5, ge=0)  # in a row, that bring no token
    entropy: Literal["auto", "always"] = "auto"  # auto asks for it only where something reads it
    seeded: Literal["auto"] | bool = "auto"  # auto sends seeds unless they may crash the server
    key_name: str | None = None  # for a server whose bearer key has a variable of its own

    @field_validator("url", mode="before")
    @classmethod
    def _plain_addresses(cls, given: Any) -> Any:
        if given is None:
            return None
        urls = [given] if isinstance(given, str) else given
        if not (isinstance(urls, list | tuple) and urls):
            raise ValueError("it is an address, or a list of one or more")
        plain = tuple(dict.fromkeys(map(_plain_address, urls)))
        return plain[0] if len(plain) == 1 else plain

    @model_serializer(mode="wrap")
    def _only_what_acts(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return dump(self) if self.url else {"url": None}

    @property
    def urls(self) -> tuple[str, ...]:
        return (self.url,) if isinstance(self.url, str) else self.url or ()

    @property
    def key_variable(self) -> str:
        """Name the environment's variable that holds the key. No setting can name another kind."""
        suffix = f"_{self.key_name.upper()}" if self.key_name else ""
        return "ECUSUM_REMOTE_KEY" + re.sub("[^A-Z0-9]", "_", suffix)

    def apart_from(self, first: "RemoteSettings", name: str) -> Self:
        """Give a second server that key name, so that it never gets the key of the first."""
        is_another = first.urls and not set(self.urls) <= set(first.urls)
        return self.changed(key_name=name) if is_another else self


def _plain_address(url: Any) -> str:
    """Return a server's address without a final `/v1`. No error quotes it: it may hold a secret."""
    parts = urlsplit(address := str(url).strip())
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("an address looks like http://127.0.0.1:8000")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError(
            "an address is stored with the run, so it may hold no password and no query. Put a "
            "key in the environment as ECUSUM_REMOTE_KEY."
        )
    if parts.port == 0:  # Reading the port refuses one that is no number.
        raise ValueError("no server listens on port 0")
    return address.rstrip("/").removesuffix("/v1")


class DecoderSettings(Settings):
    """Everything that a loaded `Decoder` depends on."""

    model: ModelSettings = ModelSettings()
    precision: Precision = "auto"
    backend: Backend = "auto"
    device: str = "auto"
    engine: EngineSettings = EngineSettings()
    remote: RemoteSettings = RemoteSettings()

    @model_validator(mode="after")
    def _leaves_the_weights_to_a_server(self) -> Self:
        asked = {
            "precision": self.precision != "auto",
            "engine.kv_dtype": self.engine.kv_dtype != "auto",
            "model.adapter": self.model.adapter not in (None, "none"),
        }
        if self.remote.url and any(asked.values()):
            keys = " and ".join(key for key, is_set in asked.items() if is_set)
            raise ValueError(f"remote.url rules out {keys}: start the server that way instead")
        if not self.remote.url and (self.remote.kind != "auto" or self.remote.model):
            raise ValueError("remote.kind and remote.model describe a server: add remote.url")
        return self
