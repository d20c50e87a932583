"""llama.cpp's `/completion`.

Its stream leaves out each token that ends inside a character. Asking again at such a gap would give
those tokens a second chance to lose, and so bias the sample. A whole reply has every id, so we ask
for short whole replies.
"""

from collections.abc import Iterator
from typing import Any

from ecusum_fast.remote.dialects.base import Dialect, Fetch, sampler_fields
from ecusum_fast.remote.messages import Ask, Drawn, Listing, Refused
from ecusum_fast.settings import Sampling

_RANDOM_SEED = 2**32 - 1  # Seeds have 32 bits, and this one asks for a random seed.


def _listing(entry: dict[str, Any]) -> Listing:
    likeliest = ((each["id"], each["logprob"]) for each in entry["top_logprobs"])
    return Listing.of(entry["logprob"], likeliest)


def _matched(token_ids: list[int], entries: list[dict[str, Any]]) -> list[Drawn]:
    """Give each token its entry. One that ends inside a character has none."""
    listed_ids = [entry["id"] for entry in entries]
    drawn: list[Drawn] = []
    place = 0
    for index, token in enumerate(token_ids):
        has_entry = listed_ids[place : place + 1] == [token]
        if token_ids[index + 1 : index + 2] == [token]:
            # Of two equal bytes in one character, only the second can end it.
            is_inside_character = index > 0 and drawn[-1][1] is None
            has_entry &= not is_inside_character and listed_ids[place + 1 : place + 2] == [token]
        drawn.append((token, _listing(entries[place]) if has_entry else None))
        place += has_entry
    return drawn


class LlamaCpp(Dialect):
    kind = "llama.cpp"
    owner = "llamacpp"
    path = "/completion"
    segment_tokens = 64
    probe_segment_tokens = 6

    def body(self, ask: Ask) -> dict[str, Any]:
        is_penalised = ask.repetition_penalty != 1
        return sampler_fields(ask) | {
            "model": self.model,
            "prompt": ask.token_ids,
            "n_predict": ask.max_tokens,
            "seed": _RANDOM_SEED if ask.seed is None else ask.seed % _RANDOM_SEED,
            "samplers": ["penalties", "temperature", "top_k", "top_p", "min_p"],
            "top_k": ask.top_k,
            "min_keep": 0,
            "mirostat": 0,
            "dynatemp_range": 0.0,
            "repeat_penalty": ask.repetition_penalty,
            "repeat_last_n": is_penalised * (len(ask.token_ids) + ask.max_tokens),
            "logit_bias": list(ask.logit_bias.items()),
            "stop": [],
            "ignore_eos": False,  # True would ban the EOS. After one, we ask again instead.
            "n_probs": ask.listed,
            "post_sampling_probs": False,
            "return_tokens": True,
            "cache_prompt": True,
            "id_slot": -1 if ask.slot is None else ask.slot,
            "response_fields": ["model", "tokens", "tokens_predicted", "completion_probabilities"],
            "stream": False,
        }

    def tokens(self, reply: Any, received: int) -> list[Drawn]:
        token_ids, count = reply["tokens"], reply["tokens_predicted"]
        if reply.get("model", self.model) != self.model:  # It answers to any name.
            raise Refused(f"it now serves '{reply['model']}', and no longer '{self.model}'")
        if len(token_ids) != count:
            raise Refused(f"it drew {count} tokens, and returned the ids of {len(token_ids)}")
        return _matched(token_ids, reply.get("completion_probabilities", []))

    def is_last(self, reply: Any) -> bool:
        return True

    def objections(self, sampling: Sampling) -> Iterator[str]:
        for name in "presence_penalty", "frequency_penalty":
            if getattr(sampling, name):
                yield f"sampling.{name}: it would count the prompt's tokens too"

    def capacity(self, card: dict[str, Any], fetch: Fetch) -> tuple[int | None, int | None]:
        properties = fetch("/props")
        return properties["default_generation_settings"]["n_ctx"], properties.get("total_slots")

    def tokenize(self, text: str, fetch: Fetch) -> list[int]:
        body = {"model": self.model, "content": text, "add_special": False, "parse_special": True}
        return fetch("/tokenize", body)["tokens"]

    def detokenize(self, token_ids: list[int], fetch: Fetch) -> str:
        return fetch("/detokenize", {"model": self.model, "tokens": token_ids})["content"]
