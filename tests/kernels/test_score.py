"""The kernels that read logits without drawing, against float64 and transformers' processors."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from ecusum_fast.kernels.decode_step.state import Cuts, RowSettings
from ecusum_fast.kernels.score.layout import ENTROPY, LOGPROB, TOP_IDS, TOP_LOGPROBS, WIDTH
from tests.kernels.test_recipes import expected_logprobs

VOCAB = 5003


def random_logits(rows, seed=0):
    logits = 3 * torch.randn(rows, VOCAB + 5, generator=torch.Generator().manual_seed(seed))
    logits[:, VOCAB:] = 99
    return logits


def score(form, logits, tokens, listed, row=None, vocab=VOCAB):
    kernels, device = form
    out = torch.full((len(logits), WIDTH), 7.0, device=device)
    ints = (torch.tensor(x, dtype=torch.int32, device=device) for x in (tokens, listed))
    kernels.score(logits.to(device), vocab, *ints, out, Cuts.of(row, vocab) if row else Cuts())
    return out.cpu().numpy()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_plain_scores_and_the_likeliest_tokens(form, dtype):
    logits, tokens, listed = random_logits(3), [0, VOCAB - 1, 77], [20, 3, 0]
    logits[0, [4000, 300, 301]], logits[2, 77] = 14, -150
    out = score(form, logits := logits.to(dtype), tokens, listed)
    for row, log_p, token, count in zip(
        out, logits[:, :VOCAB].double().log_softmax(1).numpy(), tokens, listed, strict=True
    ):
        assert row[LOGPROB] == pytest.approx(log_p[token], abs=2e-5)
        assert row[ENTROPY] == pytest.approx(stats.entropy(np.exp(log_p)), abs=2e-5)
        top = np.argsort(-log_p, kind="stable")[:count]
        assert row[TOP_IDS:TOP_LOGPROBS].tolist() == [*top, *[-1] * (20 - count)]
        assert row[TOP_LOGPROBS:] == pytest.approx(
            [*log_p[top], *[-math.inf] * (20 - count)], abs=2e-5
        )


@pytest.mark.parametrize(
    "recipe", [{}, {"top_k": 20, "top_p": 0.9, "min_p": 0, "temperature": 1.3}]
)
def test_a_sampler_s_cuts(form, recipe):
    logits, row = random_logits(1)[[0, 0]], RowSettings(**recipe)
    log_p = expected_logprobs(logits[0, :VOCAB], row)
    kept = np.argsort(-log_p)[: np.isfinite(log_p).sum()]
    first_dropped = int(logits[0, :VOCAB].argsort(descending=True)[len(kept)])
    out = score(form, logits, [kept[-1], first_dropped], [0, 0], row)
    assert out[:, LOGPROB] == pytest.approx([log_p[kept[-1]], -math.inf], abs=2e-5)
    assert out[:, ENTROPY] == pytest.approx(stats.entropy(np.exp(log_p)), abs=2e-5)


def test_greedy_broken_and_unwanted_rows_and_a_short_vocabulary(form):
    logits = torch.tensor([[1, 3, -math.inf, 2]] * 5)
    logits[3, 0] = math.nan
    out = score(form, logits, [1, 3, 9, 1, 1], [0, 0, 0, 2, -1], RowSettings(temperature=0), 4)
    assert out[:3, :2].tolist() == [[0, 0], [0, -math.inf], [0, -math.inf]]
    assert np.isnan(out[3, :2]).all() and out[3, TOP_IDS] == -1 and (out[4] == 7).all()
    assert score(form, logits[:1], [0], [20], vocab=4)[0, TOP_IDS:][:5].tolist() == [
        1,
        3,
        0,
        -1,
        -1,
    ]


def test_divergence(form):
    kernels, device = form
    p = random_logits(6).half()
    q = (
        p.float()[:, : VOCAB + 1]
        + random_logits(6, 1)[:, :-4] * torch.tensor([[1, 0.01, 0, 1, 1, 1]]).T
    )
    p[3, :9], q[4, 5], q[5, p[5, :VOCAB].argmax()] = -math.inf, math.nan, -math.inf
    out = kernels.divergence(p.to(device), q.to(device), VOCAB).cpu().double()
    p, q = p[:4, :VOCAB].double(), q[:4, :VOCAB].double()
    assert out[:4, 0] == pytest.approx(stats.entropy(p.softmax(1), q.softmax(1), axis=1), abs=5e-6)
    assert out[2, 0] == 0 and out[4].isnan().all() and out[5, 0] == math.inf
    expected = torch.stack([p.argmax(1), q.argmax(1), p.logsumexp(1), q.logsumexp(1)], dim=1)
    torch.testing.assert_close(out[:4, 1:], expected, atol=1e-5, rtol=0)


def test_the_compiled_forms_refuse_rows_shorter_than_the_vocabulary(form):
    kernels, device = form
    if kernels.name == "reference":
        pytest.skip("it reads no memory by address")
    logits, ints = torch.zeros(1, 8, device=device), torch.zeros(1, device=device).int()
    out = torch.zeros(1, WIDTH, device=device)
    for call in (
        lambda: kernels.greedy(logits, ints, 9, out),
        lambda: kernels.score(logits, 9, ints, ints, out),
        lambda: kernels.divergence(logits, logits, 9),
    ):
        with pytest.raises(ValueError, match="8 logits are too few for 9 tokens"):
            call()
