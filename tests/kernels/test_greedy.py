import math

import pytest
import torch

from ecusum_fast.kernels.decode_step.layout import FAILED, LOGPROB, PROBED, RECORD_WIDTH

VOCAB = 5003


def run(form, logits, slots):
    kernels, device = form
    record = torch.full((len(logits), RECORD_WIDTH), 7.0, device=device)
    kernels.greedy(logits.to(device), torch.tensor(slots).int().to(device), VOCAB, record)
    return record.cpu()


def test_a_log_probability_near_zero_keeps_its_digits(form):
    logits = torch.randn(6, VOCAB + 5, generator=torch.Generator().manual_seed(0))
    tokens = [0, 17, 4095, 4096, VOCAB - 1, 9]
    logits[range(6), tokens] = torch.tensor([5.0, 12.0, 13.5, 20.0, 30.0, 45.0])
    logits[:, VOCAB:] = 99
    record = run(form, logits, [PROBED] * 6)
    assert record[:, 0].tolist() == tokens
    for row, token, logprob in zip(logits.tolist(), tokens, record[:, LOGPROB], strict=True):
        others = math.fsum(
            math.exp(x - row[token]) for i, x in enumerate(row[:VOCAB]) if i != token
        )
        assert logprob.item() == pytest.approx(-math.log1p(others), rel=1e-4, abs=0)


def test_ties_broken_rows_and_the_rows_of_others(form):
    logits = torch.full((6, VOCAB), -math.inf)
    logits[0, [4100, 33, 4]], logits[1, 5], logits[2, 4999] = 1, math.nan, math.inf
    record = run(form, logits, [PROBED] * 4 + [0, -1])
    assert record[:4, 0].tolist() == [4, FAILED, FAILED, FAILED]
    assert record[0, LOGPROB].item() == pytest.approx(-math.log(3))
    assert (record[4:] == 7).all()
