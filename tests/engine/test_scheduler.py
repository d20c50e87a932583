import math

import numpy as np
import pytest
import torch

from ecusum_fast import Decoder, UsageError
from ecusum_fast.engine.paging.batch import Batch
from ecusum_fast.engine.paging.sequence import Sequence
from ecusum_fast.kernels.attention.paging import PAGE
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling
from tests.helpers import random_prompts, tiny_model


class Rig:
    """Drives the scheduler by hand, and holds every logit against a fresh forward pass."""

    def __init__(self, tokenizer, prompts, form=None, **sizes):
        self.model = tiny_model()
        where = {"backend": form[0].name, "device": form[1]} if form else {"device": "cpu"}
        engine = Decoder(self.model, tokenizer, **where, **{"kv_tokens": 512, **sizes}).engine
        self.runner, self.scheduler = engine.runner, engine.runner.scheduler()
        for cache in self.runner.caches:
            cache.keys.fill_(math.nan), cache.values.fill_(math.nan)
        self.sequences = [Sequence(Request(i, str(i), 0, p)) for i, p in enumerate(prompts)]
        for sequence in self.sequences:
            self.scheduler.add(sequence)

    @torch.no_grad()
    def step(self):
        chunks = self.scheduler.schedule()
        logits = self.runner.compute(self.runner.stage(Batch(chunks))).cpu()
        self.scheduler.advance(chunks)
        for sequence, row in zip([c.sequence for c in chunks if c.draws], logits, strict=True):
            fresh = self.model(torch.tensor([sequence.tokens])).logits[0, -1]
            torch.testing.assert_close(row, fresh, atol=2e-4, rtol=0)
            sequence.tokens.append(int(row.abs().sum() * 1000) % 256)
        held = {page for sequence in self.scheduler.running for page in sequence.pages}
        assert self.scheduler.pool.available == self.scheduler.pool.size - len(held)
        return [(self.sequences.index(chunk.sequence), chunk.size) for chunk in chunks]

    def edit(self, sequence, kept, injected=()):
        sequence.cut(kept)
        sequence.inject(list(injected))
        self.scheduler.rewind(sequence)


@pytest.mark.parametrize("seed", range(8))
def test_any_series_of_edits_keeps_logits_fresh_and_leaks_no_page(tokenizer, seed):
    random = np.random.default_rng(seed)
    stem = random_prompts(40, seed=seed)[0]
    prompts = [stem[: random.integers(41)] + tail for tail in random_prompts(1, 1, 3, 16, 17, 9)]
    rig = Rig(
        tokenizer, prompts, kv_tokens=176, max_batch=4, prefill_tokens=int(random.integers(5, 40))
    )
    for _ in range(70):
        rig.step()
        for sequence in list(rig.scheduler.running):
            choice = random.random()
            if choice < 0.2 or sequence.kept > 60:
                injected = random.integers(256, size=random.choice([0, 0, 1, 18])).tolist()
                rig.edit(sequence, int(random.integers(min(sequence.kept, 40) + 1)), injected)
            elif choice < 0.24:
                rig.scheduler.preempt(sequence)
            elif choice < 0.26:
                rig.scheduler.remove(sequence)
                rig.scheduler.add(sequence)
    for sequence in list(rig.scheduler.running):
        rig.scheduler.remove(sequence)
    pool = rig.scheduler.pool
    assert sorted(pool.allocate() for _ in range(pool.size)) == list(range(pool.size))


@pytest.mark.parametrize("offset", [-1, 0, 1])
def test_edits_at_a_page_edge(form, tokenizer, offset):
    rig = Rig(tokenizer, random_prompts(PAGE - 3), form)
    (sequence,), edge = rig.sequences, 3 + offset
    rig.step()
    rig.edit(sequence, 1, range(8))
    rig.step()
    rig.edit(sequence, edge)
    assert rig.step() == [(0, 1)]
    rig.edit(sequence, edge, [5, 6, 7])
    assert rig.step() == [(0, 3)]
    rig.edit(sequence, edge)
    rig.scheduler.preempt(sequence)
    assert rig.step() == [(0, PAGE + offset)]


def test_a_backtrack_recomputes_nothing_and_stalls_no_other(tokenizer):
    rig = Rig(tokenizer, random_prompts(5, 6, 7))
    for _ in range(30):
        rig.step()
    rig.edit(rig.sequences[0], 4)
    rig.edit(rig.sequences[1], 4, [1, 2, 3])
    assert [len(sequence.pages) for sequence in rig.sequences] == [1, 1, 3]
    assert rig.step() == [(0, 1), (1, 3), (2, 1)]


def test_a_prompt_of_one_page_twice_runs_its_last_token(tokenizer):
    rig = Rig(tokenizer, random_prompts(PAGE) * 2)
    assert rig.step() == [(0, PAGE), (1, PAGE)]


def test_a_page_is_shared_only_once_written_and_never_rewritten(tokenizer):
    prompt = random_prompts(3 * PAGE)[0]
    rig = Rig(tokenizer, [prompt, prompt, [*prompt[:PAGE], 1, 2]])
    assert rig.step() == [(0, 3 * PAGE)]
    assert rig.step() == [(0, 1), (1, PAGE), (2, 2)]
    first, second, third = (sequence.pages for sequence in rig.sequences)
    assert first[:2] == second[:2] and first[2] != second[2] and first[0] == third[0]
    rig.edit(rig.sequences[1], 0)
    assert rig.step() == [(0, 1), (1, 1), (2, 1)]


def test_long_prompts_are_chunked_while_others_decode(tokenizer):
    rig = Rig(tokenizer, random_prompts(4, 30), prefill_tokens=12)
    assert [rig.step() for _ in range(3)] == [
        [(0, 4), (1, 8)],
        [(0, 1), (1, 12)],
        [(0, 1), (1, 10)],
    ]


def test_a_pool_too_small_for_one_sequence_is_refused_with_the_size_needed(tokenizer):
    decoder = Decoder(tiny_model(), tokenizer, kv_tokens=32)
    with pytest.raises(UsageError, match="engine.kv_tokens=33"):
        decoder.generate(random_prompts(3, 13), max_new_tokens=20)
    (trace,) = decoder.generate(random_prompts(12), "vanilla", max_new_tokens=20, ignore_eos=True)
    assert len(trace.token_ids) == 20


def test_the_pool_touches_only_what_is_in_use_at_once(tokenizer):
    engine = Decoder(tiny_model(), tokenizer, max_batch=2, kv_tokens=100_000).engine
    generation = engine.start(Recipe(sampling=Sampling(max_new_tokens=8)))
    prompts = [random_prompts(40, seed=seed)[0] for seed in range(30)]
    requests = (Request(index, "", 0, prompt) for index, prompt in enumerate(prompts))
    assert sum(map(len, generation.stream(requests))) == 30
    assert generation.backend.scheduler.pool.touched == 6
