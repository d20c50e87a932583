"""Scoring given tokens, beside a prefill of the same tokens and transformers' pass over them.

A prefill leaves out the head, and most of the last layer, for all tokens but one.
"""

from collections.abc import Iterator

import torch
from omegaconf import DictConfig
from transformers import AutoModelForCausalLM

from bench.measure import Measurement, interleave
from ecusum_fast import Decoder


def run(config: DictConfig) -> Iterator[Measurement]:
    s = config.suite
    decoder = Decoder(
        config.model, precision=s.precision, device=config.device, kv_tokens=2 * s.tokens
    )
    network = decoder.engine.model.network
    model = AutoModelForCausalLM.from_pretrained(config.model, dtype=network.dtype).to(
        network.device
    )
    given = torch.randint(decoder.vocabulary.size, (s.tokens + 1,), device=network.device)
    ids = given.tolist()

    @torch.no_grad()
    def plain() -> object:
        log_p = model(given[None, :-1]).logits[0].float().log_softmax(dim=1)
        return log_p.gather(1, given[1:, None]), (log_p.exp() * log_p).sum(dim=1)

    contenders = {
        "prefill": lambda: decoder.generate([ids], max_new_tokens=1),
        "score": lambda: decoder.score([ids[:1]], [ids[1:]]),
        "transformers": plain,
    }
    yield from interleave(f"{s.tokens:,} tokens", contenders, s.repeats, s.tokens)
