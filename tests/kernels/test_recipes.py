"""Top-k, top-p and the presence penalty, against transformers' processors."""

import math
from functools import cache

import numpy as np
import pytest
import torch
import transformers
from scipy import stats

from ecusum_fast.kernels.decode_step.state import RowSettings
from tests.kernels.test_decode_step import step

RECIPES = [
    {"top_k": 20},
    {"top_p": 0.95},
    {"presence_penalty": 1.5},
    {"top_k": 20, "top_p": 0.95, "presence_penalty": 1.5},
    {"top_k": 700, "top_p": 0.8, "presence_penalty": -0.5, "min_p": 0.02, "temperature": 1.2},
]


def is_interpreted(form):
    return form[0].name == "triton" and form[1].type == "cpu"


def expected_logprobs(logits, row, history=()):
    scores = logits[None].double()
    scores[0, list(set(history))] -= row.presence_penalty
    processors = [transformers.TemperatureLogitsWarper(row.temperature)]
    processors += [transformers.TopKLogitsWarper(row.top_k)] if row.top_k else []
    processors += [transformers.TopPLogitsWarper(row.top_p)] if row.top_p < 1 else []
    processors += [transformers.MinPLogitsWarper(row.min_p)] if row.min_p else []
    return transformers.LogitsProcessorList(processors)(None, scores)[0].log_softmax(0).numpy()


def assert_same_distribution(form, logits, recipes):
    """One token more or fewer would change every log-probability by that token's mass."""
    rows, expected = [], []
    for key, (values, recipe) in enumerate(zip(logits, recipes, strict=True)):
        row = RowSettings(key=key, monitored=False, **{"min_p": 0} | recipe)
        history = [*values.topk(5).indices[::2].tolist() * 2, *range(200)]
        rows.append((row, {"tokens": history}))
        expected.append(expected_logprobs(values, row, history))
    out = step(form, logits, rows)
    for row, (token, log_p) in enumerate(zip(out["token"].astype(int), expected, strict=True)):
        assert out["logprob"][row] == pytest.approx(log_p[token], abs=2e-5), recipes[row]
        assert out["entropy"][row] == pytest.approx(stats.entropy(np.exp(log_p)), abs=2e-5)


@cache
def gpt2_logits():
    name = "openai-community/gpt2"
    ids = transformers.AutoTokenizer.from_pretrained(name)("The capital of France is a city")
    with torch.no_grad():
        model = transformers.AutoModelForCausalLM.from_pretrained(name)
        return model(torch.tensor([ids.input_ids])).logits[0]


@pytest.mark.slow_to_interpret
def test_on_gpt2(form):
    logits = gpt2_logits()[[2, 4]].repeat_interleave(len(RECIPES), dim=0)
    assert_same_distribution(form, logits, RECIPES * 2)


@pytest.mark.slow_to_interpret
@pytest.mark.parametrize(("spread", "peak"), [(2.0, 18.0), (2.0, 11.0), (0.1, 0.0)])
def test_at_the_target_s_vocabulary(form, spread, peak):
    """Peaked, with a tail that decides top-p, and flat."""
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(len(RECIPES), 151_936, generator=generator) * spread
    logits[:, 7::20_000] += peak
    count = 2 if is_interpreted(form) and peak < 18 else len(RECIPES)
    assert_same_distribution(form, logits[:count], RECIPES[:count])


def test_random_settings_on_small_rows(form):
    random, count = np.random.default_rng(0), 8 if is_interpreted(form) else 400
    logits = random.normal(size=(count, 900)) * 10 ** random.uniform(-1, 1, (count, 1))
    logits[random.random(logits.shape) < 0.2] = -math.inf
    choices = {"top_k": [0, 0, 1, 3, 300, 899, 2**40], "top_p": [1, 1e-9, 0.3, 0.9, 0.999]}
    choices |= {"min_p": [0, 0, 0.1], "temperature": [0.05, 0.6, 3.0], "presence_penalty": [0, 2]}
    recipes = [{k: v[random.integers(len(v))] for k, v in choices.items()} for _ in range(count)]
    assert_same_distribution(form, torch.tensor(logits, dtype=torch.float32), recipes)


def test_a_tail_of_many_unlikely_tokens_counts_towards_top_p(form):
    # The head weighs 1 and 0.04. Alone, its first token would reach 0.95; the tail adds 0.018.
    logits = torch.full((1, 6000), math.log(3e-6))
    logits[0, :2] = torch.tensor([0, math.log(0.04)])
    out = step(form, logits, [RowSettings(temperature=1, min_p=0, top_p=0.95)])
    assert out["entropy"][0] == pytest.approx(stats.entropy([1, 0.04]), abs=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_ties_at_a_boundary_all_stay(form, dtype):
    logits = torch.full((4, 600), -9.0, dtype=dtype)
    logits[:, 3], logits[:, [0, 300, 599]] = 1, 0
    edits = [{"top_k": 2}, {"top_p": 0.5}, {"top_k": 1}, {"top_k": 3, "temperature": 0}]
    out = step(form, logits, [RowSettings(**{"temperature": 1, "min_p": 0} | e) for e in edits])
    tied = stats.entropy([math.e, 1, 1, 1])
    np.testing.assert_allclose(out["entropy"], [tied, tied, 0, 0], atol=1e-6)
    assert out["token"][2:].tolist() == [3, 3]


def test_the_presence_penalty_follows_the_draws_and_outlasts_the_ring(form):
    row = RowSettings(temperature=0, presence_penalty=2.5)
    out = step(form, [[9.0, 8, 7, 6, 0]], [(row, {"tokens": [1] + [4] * 300})], steps=5)
    assert out["token"].tolist() == [0, 2, 0, 0, 0]


@pytest.mark.slow_to_interpret
def test_draws_pass_a_chi_square_test(form):
    logits = torch.randn(1500, generator=torch.Generator().manual_seed(1)) * 1.5
    history = logits.topk(4).indices[1:].tolist()
    recipe = {"min_p": 0, "top_k": 12, "top_p": 0.9, "presence_penalty": 0.5, "monitored": False}
    if is_interpreted(form):  # A draw takes half a second there, so it makes few, of few tokens.
        count, recipe = 60, recipe | {"top_k": 7, "temperature": 1.0}
    else:
        count = 3000
    rows = [(RowSettings(key=key, **recipe), {"tokens": history}) for key in range(count)]
    p = np.exp(expected_logprobs(logits, rows[0][0], history))
    tokens = step(form, logits.expand(count, -1), rows)["token"].astype(int)
    counts = np.bincount(tokens, minlength=len(p))
    assert 5 < np.count_nonzero(p) < 12
    assert np.array_equal(counts > 0, p > 0)
    assert stats.chisquare(counts[p > 0], p[p > 0] * count).pvalue > 0.01
