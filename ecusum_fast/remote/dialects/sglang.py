"""SGLang's `/generate`. Each event may repeat all that came before, so we ask in segments."""

from collections.abc import Iterator
from typing import Any

from ecusum_fast.remote.dialects.base import Dialect, Fetch, out_of_range, sampler_fields
from ecusum_fast.remote.messages import Ask, Drawn, Listing, error_for
from ecusum_fast.settings import Sampling

_EVENTS = 16  # in one request
_RESERVED_TOKENS = 8  # of its context, since it refuses a prompt that ends within 6 of the end


class SGLang(Dialect):
    kind = "sglang"
    owner = "sglang"
    path = "/generate"
    segment_tokens = 256

    def body(self, ask: Ask) -> dict[str, Any]:
        sampler = sampler_fields(ask) | {
            "max_new_tokens": ask.max_tokens,
            "min_new_tokens": 0,
            "n": 1,
            "sampling_seed": ask.seed,
            "top_k": ask.top_k or -1,
            "repetition_penalty": ask.repetition_penalty,
            "logit_bias": {str(token): bias for token, bias in ask.logit_bias.items()} or None,
            "stop": None,
            "stop_token_ids": ask.stop_token_ids,
            "ignore_eos": ask.ignore_eos,
            "no_stop_trim": True,
            "stream_interval": max(1, ask.max_tokens // _EVENTS),
        }
        return {
            "input_ids": ask.token_ids,
            "sampling_params": sampler,
            "return_logprob": ask.listed > 0,
            "top_logprobs_num": ask.listed,
            "logprob_start_len": -1,
            "stream": True,
        }

    def tokens(self, reply: Any, received: int) -> list[Drawn]:
        """The new tokens are the last, whether or not the server repeats the earlier ones."""
        facts = reply["meta_info"]
        if (ending := facts.get("finish_reason") or {}).get("type") == "abort":
            raise error_for(ending.get("status_code"), ending.get("message") or "it gave up")
        if (count := facts["completion_tokens"] - received) <= 0:
            return []
        token_ids = reply["output_ids"][-count:]
        if len(token_ids) != count:
            raise ValueError("some token ids are missing")
        if not (own := facts.get("output_token_logprobs")):
            return [(token, None) for token in token_ids]
        rows = zip(token_ids, own[-count:], facts["output_top_logprobs"][-count:], strict=True)
        return [
            (token, Listing.of(entry[0], ((each[1], each[0]) for each in likeliest)))
            for token, entry, likeliest in rows
        ]

    def is_last(self, reply: Any) -> bool:
        return bool(reply["meta_info"].get("finish_reason"))

    def objections(self, sampling: Sampling) -> Iterator[str]:
        yield from out_of_range(sampling, presence_penalty=(-2, 2), frequency_penalty=(-2, 2))
        if sampling.repetition_penalty != 1:
            yield "sampling.repetition_penalty: it would leave out the prompt's tokens"
        if sampling.temperature and sampling.top_k and sampling.top_p < 1:
            yield (
                "sampling.top_k with sampling.top_p: it takes top-p over the whole vocabulary, and "
                "so keeps other tokens. Set sampling.top_k=0 or sampling.top_p=1"
            )

    def capacity(self, card: dict[str, Any], fetch: Fetch) -> tuple[int | None, int | None]:
        context = card.get("max_model_len")
        return context and context - _RESERVED_TOKENS, None

    def detokenize(self, token_ids: list[int], fetch: Fetch) -> str:
        body = {"model": self.model, "tokens": token_ids, "skip_special_tokens": False}
        return fetch("/detokenize", body)["text"]
