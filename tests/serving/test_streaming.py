"""What is sent is never taken back."""

import numpy as np
import pytest
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from ecusum_fast.monitor.detectors import ECusum
from ecusum_fast.policies import BUILT_IN, Action, NoMarker
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.serving.text import TextStream
from ecusum_fast.settings import Sampling
from ecusum_fast.tasks.vocabulary import Vocabulary
from tests.helpers import random_prompts


class Deeper(NoMarker):
    def retry(self, progress):
        return Action("deep", backtrack=10**6, reset=True)


@pytest.mark.parametrize("rewind", ["fixed", "change_point"])
@pytest.mark.parametrize("policy", [*BUILT_IN.values(), Deeper()], ids=lambda p: type(p).__name__)
def test_no_intervention_reaches_a_settled_token(decoder, policy, rewind):
    """This model writes broken characters, which move a cut further back."""
    policy = policy.changed(rewind=rewind, backtrack=20, budget=2, ending="answer")
    policy = policy.changed(fallback=True) if hasattr(policy, "fallback") else policy
    sampling = Sampling(max_new_tokens=480, temperature=0.1, ignore_eos=True)
    recipe = Recipe(sampling=sampling, policy=policy, detector=ECusum(mu0=0.1, tau=12))
    requests = [Request(i, str(i), 0, p) for i, p in enumerate(random_prompts(3, 4, 5))]
    generation, settled, traces = decoder.start(recipe), {i: [] for i in range(3)}, []
    for finished in generation.stream(requests):
        for index, controller in generation.running(settled):
            tokens = controller.transcript.generated[: controller.settled_tokens()]
            assert tokens[: len(settled[index])] == settled[index]
            settled[index] = tokens
        traces += finished
    assert all(t.token_ids[: len(settled[t.index])] == settled[t.index] for t in traces)
    assert any(t.interventions for t in traces) or policy.name in ("vanilla", "early_exit")
    assert any(settled.values()) or rewind == "change_point" or policy.name == "restart"


def sentencepiece():
    pieces = ["▁a", "b", "▁", "é", *(f"<0x{byte:02X}>" for byte in (0xC3, 0xA9, 0xFF, 0x41))]
    backend = Tokenizer(models.BPE({p: i for i, p in enumerate(pieces)}, [], byte_fallback=True))
    steps = decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()
    backend.decoder = decoders.Sequence([*steps, decoders.Strip(" ", 1, 0)])
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>")


@pytest.mark.parametrize("kind", ["bytes", "sentencepiece"])
def test_pieces_are_the_start_of_the_final_text(tokenizer, kind):
    tokenizer = tokenizer if kind == "bytes" else sentencepiece()
    vocabulary, random = Vocabulary(tokenizer, len(tokenizer)), np.random.default_rng(0)
    choices = [*tokenizer.encode("a é€😀"), 256] if kind == "bytes" else range(len(tokenizer))
    whole = 0
    for _ in range(400):
        ids, stream = random.choice(choices, 14).tolist(), TextStream(vocabulary, ())
        sent = "".join(stream.advance(ids[:end]) for end in sorted(random.integers(15, size=9)))
        assert vocabulary.decode(ids).startswith(sent)
        whole += sent + stream.advance(ids) == vocabulary.decode(ids)
    assert whole > 50
