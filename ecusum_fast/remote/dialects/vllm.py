"""vLLM's `/v1/completions`, which our own server answers too."""

import re
from collections.abc import Iterator
from typing import Any

from ecusum_fast.remote.dialects.base import Dialect, Fetch, out_of_range, sampler_fields
from ecusum_fast.remote.messages import Ask, Drawn, Listing, Refused
from ecusum_fast.settings import Sampling

_PREFIX = len("token_id:")
_CPU_BLOCKS = re.compile(r'(?m)^vllm:cache_config_info.*\bblock_size="128"')


class Vllm(Dialect):
    kind = "vllm"
    owner = "vllm"
    path = "/v1/completions"
    cuts_tempered_listings = True

    def body(self, ask: Ask) -> dict[str, Any]:
        return sampler_fields(ask) | {
            "model": self.model,
            "prompt": ask.token_ids,
            "max_tokens": ask.max_tokens,
            "n": 1,
            "seed": ask.seed,
            "top_k": ask.top_k or -1,
            "repetition_penalty": ask.repetition_penalty,
            "logit_bias": {str(token): bias for token, bias in ask.logit_bias.items()} or None,
            "stop": [],
            "stop_token_ids": ask.stop_token_ids,
            "ignore_eos": ask.ignore_eos,
            "watermarking": False,
            "logprobs": ask.listed or None,
            "return_token_ids": True,
            "return_tokens_as_token_ids": True,
            "stream": True,
        }

    def tokens(self, reply: Any, received: int) -> list[Drawn]:
        if not reply["choices"]:  # It is the event with the usage.
            return []
        choice = reply["choices"][0]
        if (token_ids := choice.get("token_ids")) is None and choice.get("text"):
            raise Refused("it returns no token ids. vLLM does from release 0.10.2 on")
        if not (token_ids and (listed := choice.get("logprobs"))):
            return [(token, None) for token in token_ids or ()]
        listings = (
            Listing.of(own, ((int(name[_PREFIX:]), value) for name, value in likeliest.items()))
            for own, likeliest in zip(listed["token_logprobs"], listed["top_logprobs"], strict=True)
        )
        return list(zip(token_ids, listings, strict=True))

    def is_last(self, reply: Any) -> bool:
        return any(choice.get("finish_reason") in ("stop", "length") for choice in reply["choices"])

    def takes_seeds(self, fetch: Fetch) -> bool:
        """The CPU build dies when it reads a seeded request's prompt in pieces, as in release 0.32.

        All that shows that build is its cache's default size of block.
        """
        try:
            return not _CPU_BLOCKS.search(str(fetch("/metrics")))
        except Refused:
            return True

    def objections(self, sampling: Sampling) -> Iterator[str]:
        yield from out_of_range(sampling, presence_penalty=(-2, 2), frequency_penalty=(-2, 2))
        if sampling.temperature:
            yield from out_of_range(sampling, temperature=(0.01, 2))
            if sampling.min_p and sampling.top_p < 1:
                yield (
                    "sampling.min_p with sampling.top_p: it applies min-p first, and so keeps "
                    "other tokens. Set sampling.min_p=0 or sampling.top_p=1"
                )


class Ecusum(Vllm):
    """Our own server is told to control nothing, whatever it was started with."""

    kind = "ecusum"
    owner = "ecusum-fast"
    takes_logit_bias = False

    def body(self, ask: Ask) -> dict[str, Any]:
        return super().body(ask) | {
            "policy": "vanilla",
            "exit": "none",
            "thinking_token_budget": -1,
        }

    def objections(self, sampling: Sampling) -> Iterator[str]:
        return out_of_range(
            sampling, temperature=(0, 100), presence_penalty=(-2, 2), frequency_penalty=(-2, 2)
        )
