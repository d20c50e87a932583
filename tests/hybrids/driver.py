"""The real scheduler and forward pass under a test's own tokens, guesses and cuts."""

import numpy as np
import torch

from ecusum_fast import Decoder
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.engine.paging.batch import DRAFTED, PAGES, Batch
from ecusum_fast.engine.paging.sequence import Sequence
from ecusum_fast.scheduling.sequence import Request
from tests.hybrids.families import fresh_pass


class Driver:
    """Every row of logits that it computes is compared with a fresh pass."""

    def __init__(self, model, seed=0, states=None, **settings):
        sizes = {"max_batch": 3, "kv_tokens": 512, "prefill_tokens": 24, "precision": "fp32"}
        self.runner = Decoder(model, byte_tokenizer(), **sizes | settings).engine.runner
        if states:
            vars(self.runner.capacity).update(states=states)
        for memory in self.runner.memories:
            memory.states.fill_(torch.nan), memory.log.fill_(torch.nan)
        self.model, self.random = model, np.random.default_rng(seed)
        self.scheduler, self.ran = self.runner.scheduler(), 0

    def tokens(self, count):
        return self.random.integers(256, size=count).tolist()

    def add(self, prompt, gap=0):
        prompt = self.tokens(prompt) if isinstance(prompt, int) else prompt
        sequence = Sequence(Request(0, "", 0, prompt))
        sequence.snapshot_gap = gap
        self.scheduler.add(sequence)
        return sequence

    def step(self, guess=lambda sequence: (0, 0)):
        """`guess` says how many tokens a sequence drafts, and how many of them hold."""
        scheduler, runner = self.scheduler, self.runner
        batch = Batch(chunks := scheduler.schedule())
        batch.drafts, held = self.random.integers(256, size=(len(chunks), 8), dtype=np.int32), {}
        for index, (sequence, _, draws) in enumerate(chunks):
            count, held[sequence] = guess(sequence) if draws else (0, 0)
            batch.table[DRAFTED, index] = scheduler.lend(sequence, count)
            batch.table[PAGES, index] = len(sequence.pages)
        layout = runner.stage(batch.plan(scheduler))
        logits = runner.network.forward(runner.staged(layout), runner.caches)[:, :256]
        scheduler.advance(chunks)
        self.ran += sum(chunk.size for chunk in chunks)
        for index, (sequence, _, draws) in enumerate(chunks):
            if draws:
                draft = batch.drafts[index, : batch.table[DRAFTED, index]].tolist()
                rows, logits = logits[: len(draft) + 1], logits[len(draft) + 1 :]
                expected = fresh_pass(self.model, sequence.tokens + draft)[-len(rows) :]
                torch.testing.assert_close(rows.log_softmax(-1), expected, atol=2e-4, rtol=0)
                sequence.tokens += draft[: held[sequence]] + self.tokens(1)
                sequence.cached_tokens = len(sequence.tokens) - 1

    def grow(self, sequence, kept):
        """Decode until it has that many tokens, and at least one more than now."""
        kept = max(kept, sequence.kept + 1)
        while sequence.kept < kept:
            self.step()

    def cut(self, sequence, kept, injected=0):
        sequence.cut(kept)
        sequence.tokens += self.tokens(injected)
        self.scheduler.rewind(sequence)

    def track(self, sequence):
        return self.scheduler.states.tracks[sequence.slot]
