import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import special, stats

from ecusum_fast.kernels.decode_step import layout, reference
from ecusum_fast.kernels.decode_step.state import DecodeState, RowSettings
from ecusum_fast.kernels.forms import load_kernels

INF = math.inf
COLUMNS = ("token", *layout.SCORES, *layout.PLAIN_SCORES, "alarms")


def step(form, logits, rows, *, vocab=None, marked=(), steps=1, window=128):
    """Run rows given as RowSettings or as (RowSettings, arguments of `load`); return columns."""
    kernels, device = form
    logits = torch.as_tensor(logits)
    logits = (logits if logits.is_floating_point() else logits.float()).to(device)
    state = DecodeState(len(rows), vocab or logits.shape[1], device, window)
    state.mark(marked)
    slots = list(reversed(range(len(rows))))
    for slot, row in zip(slots, rows, strict=True):
        settings, history = row if isinstance(row, tuple) else (row, {})
        history = {"entropies": [0.0] * len(history.get("tokens", ())), **history}
        state.load(slot, settings, **history)
    records = torch.full((steps, len(rows), layout.RECORD_WIDTH), math.nan, device=device)
    slots = torch.tensor(slots, dtype=torch.int32, device=device)
    for record in records:
        kernels.decode_step(logits, slots, state, record)
    return dict(zip(COLUMNS, records.flatten(0, 1).cpu().numpy().T, strict=True))


def test_a_draft_gives_the_records_and_the_state_of_single_steps(form):
    kernels, device = form
    logits = torch.randn(5, 300, generator=torch.Generator().manual_seed(0)).to(device)
    logits[:, :4] += 4
    history = {"tokens": [0, 1, 2, 3, 0, 1] * 2, "entropies": [0.5] * 12, "draws": 20}
    settings = RowSettings(key=3, top_p=0.9, presence_penalty=0.5, block_until=99, block_ngram=2)
    settings = replace(settings, measures_plain=True, banned=((1, 3), (3, 2), (2, 0)))
    ints = partial(torch.tensor, dtype=torch.int32, device=device)

    def start():
        state = DecodeState(2, 300, device)
        state.load(1, settings, **history)
        return state, torch.full((5, layout.RECORD_WIDTH), -7.0, device=device)

    (state, expected), tables = start(), []
    for row in range(5):
        kernels.decode_step(logits[row : row + 1], ints([1]), state, expected[row : row + 1])
        tables.append([table.clone() for table in (state.ints, state.floats, state.seen)])
    for right in 0, 2, 4:
        guesses = [*expected[:4, 0].int().tolist(), -1]
        guesses[right] += right < 4
        state, record = start()
        kernels.decode_step(logits, ints([1, -1, -1, -1, -1]), state, record, ints(guesses))
        assert torch.equal(record[: right + 1], expected[: right + 1])
        assert (record[right + 1 :] == -7).all()
        assert all(map(torch.equal, (state.ints, state.floats, state.seen), tables[right]))

    logits[0, 0] = math.nan  # A failed row's token is -1 too, but it is no guess.
    state, record = start()
    kernels.decode_step(logits, ints([1, -1, -1, -1, -1]), state, record, ints([-1] * 5))
    assert record[:, 0].tolist() == [layout.FAILED, -7, -7, -7, -7]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_plain_scores_ignore_the_sampler_and_change_no_draw(form, dtype):
    logits = (torch.randn(4, 9000, generator=torch.Generator().manual_seed(0)) * 4).to(dtype)
    logits[1, 256:1024], logits[2, 7], logits[:, 8990:] = -INF, 200, 300
    history = {"tokens": logits[3, :8990].topk(3).indices.tolist()}
    rows = [RowSettings(key=1), RowSettings(temperature=2, min_p=0), RowSettings(temperature=0)]
    rows.append(RowSettings(top_k=5, repetition_penalty=3, penalty=1, banned=((5,),)))
    options = {"vocab": 8990, "marked": range(0, 8990, 2)}
    without = step(form, logits, [(row, history) for row in rows], **options)
    measuring = [(replace(row, measures_plain=True), history) for row in rows]
    out = step(form, logits, measuring, **options)

    probabilities = special.softmax(logits[:, :8990].double().numpy(), axis=1)
    drawn = probabilities[range(4), out["token"].astype(int)]
    np.testing.assert_allclose(out["plain_entropy"], stats.entropy(probabilities.T), atol=2e-5)
    np.testing.assert_allclose(out["plain_logprob"], np.log(drawn), atol=2e-5)
    for name in COLUMNS:
        assert (without[name] == (0 if name in layout.PLAIN_SCORES else out[name])).all()


def test_no_token_completes_a_banned_ngram(form):
    def drawn(tokens, *banned, logits=(9, 8, 7, 6, 5), **settings):
        row = RowSettings(temperature=0, banned=banned, **settings), {"tokens": tokens}
        return step(form, [logits], [row], steps=3)["token"].tolist()

    assert drawn([4], (4, 0), (1, 0), (1, 1)) == [1, 2, 0]
    assert drawn([], (0, 0, 0)) == [0, 0, 1]  # An empty ring holds zeros, which are no tokens.
    assert drawn([3] * 130 + [4] * 6, (3, *[4] * 6, 0), (*[4] * 7, 1)) == [1, 0, 0]
    assert drawn([4, 0, 4], (4, 1), block_until=4, block_ngram=2) == [2, 0, 0]
    assert drawn([1], (1, 0), (1, 1), logits=(9, 8)) == [0, 0, 0]  # No token would be left.
    with pytest.raises(ValueError, match="1 to 8 tokens"):
        RowSettings(banned=((0,) * 9,))


def test_philox_matches_the_published_answer_for_zeros():
    assert reference.philox(0, 0, 0) == 0x6627E8D5


def test_temperature_comes_before_min_p(form):
    out = step(form, [[0.0, -2.0]], [RowSettings(temperature=0.5, min_p=0.1)])
    assert (out["token"], out["entropy"], out["logprob"]) == (0, 0, 0)


def test_min_p_of_one_keeps_all_maxima(form):
    out = step(form, [[5, 5, 1]] * 12, [RowSettings(key=k, min_p=1) for k in range(12)])
    assert set(out["token"]) == {0, 1}
    np.testing.assert_allclose(out["entropy"], math.log(2), rtol=1e-6)
    np.testing.assert_allclose(out["logprob"], -math.log(2), rtol=1e-6)


@pytest.mark.parametrize("bad", [{"min_p": -0.1}, {"min_p": 1.1}, {"temperature": -1}])
def test_values_out_of_range_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        RowSettings(**bad)


def test_each_row_behaves_as_if_alone(form):
    logits = torch.randn(4, 700, generator=torch.Generator().manual_seed(0)) * 30
    logits[0, [300, 650]] = 500
    rows = [RowSettings(key=9, temperature=t) for t in (0, 1e-4, 20, 1e-45)]
    together = step(form, logits, rows)
    assert together["token"][[0, 1, 3]].tolist() == [300, logits[1].argmax(), logits[3].argmax()]
    assert together["entropy"][[0, 1, 3]].tolist() == [0, 0, 0]
    for index, row in enumerate(rows):
        alone = step(form, logits[index : index + 1], [row])
        assert all(alone[name][0] == together[name][index] for name in COLUMNS)


@pytest.mark.parametrize(
    "logits", [torch.tensor([[0, -INF]]), torch.tensor([[65504, -65504]], dtype=torch.float16)]
)
def test_extreme_logits_give_zero_entropy(form, logits):
    out = step(form, logits, [RowSettings(min_p=0)])
    assert (out["token"], out["entropy"], out["cusum"]) == (0, 0, 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_negative_rows_and_nans_of_either_sign(form, dtype):
    logits = -torch.arange(3.0, 603).roll(300).repeat(3, 1).to(dtype)
    logits[:, 5] = -INF
    bits = logits.view(torch.int32 if dtype == torch.float32 else torch.int16)
    bits[1, 9], bits[2, 9] = -1, torch.iinfo(bits.dtype).max
    out = step(form, logits, [RowSettings(temperature=0)] * 3)
    assert out["token"].tolist() == [300, layout.FAILED, layout.FAILED]


@pytest.mark.parametrize("place", [1, 599])
@pytest.mark.parametrize("edit", [{}, {"penalty": 2.0}, {"block_until": 9, "block_ngram": 1}])
def test_broken_rows_fail_alone(form, place, edit):
    logits = torch.zeros(4, 600)
    logits[0, place], logits[1, place], logits[2], logits[3, 7] = math.nan, INF, -INF, 50
    out = step(form, logits, [(RowSettings(**edit), {"tokens": [place]})] * 4, marked=[place])
    assert out["token"].tolist() == [layout.FAILED] * 3 + [7]
    assert np.isfinite(list(out.values())).all()


@pytest.mark.parametrize(
    ("key", "draws", "word", "token"), [(1, 91093890, 0, 300), (28, 105357758, 2**32 - 1, 700)]
)
def test_extreme_uniforms_draw_kept_tokens(form, key, draws, word, token):
    assert reference.philox(key, 0, draws) == word
    logits = torch.full((1, 1000), -50.0)
    logits[0, [300, 301, 520, 700]] = torch.tensor([0.1, 0.3, 0.2, 0.0])
    assert step(form, logits, [(RowSettings(key=key), {"draws": draws})])["token"] == token


def test_ids_past_the_tokenizer_count_nowhere(form):
    logits = torch.full((1, 151_936), -30.0)
    logits[0, [5, 151_664]] = 0
    logits[0, 151_665], logits[0, 151_900] = 99, math.nan
    out = step(form, logits, [RowSettings()], vocab=151_665)
    assert out["token"][0] in (5, 151_664)
    assert out["entropy"][0] == pytest.approx(math.log(2))


def test_offsets_past_two_to_the_31(form, tmp_path):
    kernels, device = form
    rows, width, vocab = 1025, 2**21, 151_936
    if device.type == "cpu":  # A sparse file, of which only the last row takes memory.
        logits = torch.from_file(str(tmp_path / "logits"), True, rows * width, dtype=torch.float16)
    else:
        logits = torch.empty(rows * width, dtype=torch.float16, device=device)
    logits = logits.view(rows, width)
    logits[-1, :vocab] = 0
    logits[-1, 150_000] = 50
    state = DecodeState(1, vocab, device)
    state.load(0, RowSettings())
    slots = torch.tensor([-1] * (rows - 1) + [0], dtype=torch.int32, device=device)
    record = torch.zeros(rows, layout.RECORD_WIDTH, device=device)
    kernels.decode_step(logits, slots, state, record)
    assert record[-1, 0] == 150_000
    assert not record[:-1].any()


def test_scores_worked_out_by_hand(form):
    # The new token 4 completes a second 1 2 3 4, so 8 tokens are covered. The entropies before
    # have mean 0.5 and deviation 0.5, and four equal logits would give ln 4; one gives 0.
    history = {"tokens": [1, 2, 3, 4, 9, 1, 2, 3], "entropies": [0, 1] * 4, "cusum": 1, "log_e": -2}
    logits = torch.full((2, 10), -99.0)
    logits[0, 4] = logits[1, 5:9] = 0
    settings = RowSettings(window=10, tau=1.05, log_e_limit=-2.5)
    out = step(form, logits, [(settings, history)] * 2)
    u = (math.log(4) - 0.5) / 1.5
    a = np.array([0.7 * 0.8, 0.3 * u])
    x = np.log(1 + 0.5 * (a - 0.41))
    expected = {"r": [0.8, 0], "u": [0, u], "a": a, "cusum": 1 + x, "log_e": x - 2}
    for name, values in {**expected, "alarms": [3, 2]}.items():
        np.testing.assert_allclose(out[name], values, atol=1e-6, err_msg=name)


def test_block_forbids_only_what_repeats_inside_the_window(form):
    history = {"tokens": [1, 2, 3, 0, 1, 2, 3, 4, 1, 2, 3]}
    on = RowSettings(temperature=0, block_until=12)
    rows = [on, replace(on, block_until=11), replace(on, window=10), on]
    logits = [[9.0, 0, 0, 0, 8, 7]] * 3 + [[1.0, -INF, -INF, -INF, 2, -INF]]
    assert step(form, logits, [(row, history) for row in rows])["token"].tolist() == [5, 0, 0, 4]


def test_penalty_is_subtracted_in_float32(form):
    logits = torch.tensor([[1024, 1024, 0]] * 2, dtype=torch.bfloat16)
    rows = [RowSettings(temperature=0, penalty=penalty) for penalty in (0.5, 0)]
    assert step(form, logits, rows, marked=[0])["token"].tolist() == [1, 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("width", "vocab"), [(50_257, 50_257), (151_936, 151_665)])
def test_forms_agree_on_every_output(form, width, vocab, dtype):
    if form[0].name == "reference":
        pytest.skip("it is what the others are compared with")
    random = np.random.default_rng(width)
    logits = torch.from_numpy(random.normal(size=(5, width)) * [[3], [3], [3], [0.1], [1]])
    logits[:3, :3] += 14
    edits = [
        {"window": 200, "ngram": 3, "spike_window": 150},
        {"penalty": 2.0, "temperature": 1.3, "mu0": 0.1},
        {"block_until": 999, "block_ngram": 3, "min_p": 0.001},
        {"min_p": 0, "temperature": 1.0},
        {"monitored": False},
    ]
    rows = []
    for edit, length in zip(edits, [700, 127, 255, 7, 0], strict=True):
        history = {"tokens": random.integers(3, size=length), "entropies": random.random(length)}
        history |= {"draws": length, "cusum": 2.9, "log_e": 2.8}
        rows.append((RowSettings(key=int(random.integers(2**63)) * 2 + 1, **edit), history))
    inputs = {"vocab": vocab, "marked": [1, vocab - 1], "steps": 2, "window": 200}
    expected = step((load_kernels("reference"), "cpu"), logits.to(dtype), rows, **inputs)
    actual = step(form, logits.to(dtype), rows, **inputs)
    assert expected["alarms"].any() and expected["u"].any()
    for name in COLUMNS:
        np.testing.assert_allclose(actual[name], expected[name], rtol=0, atol=2e-5, err_msg=name)


@pytest.mark.slow_to_interpret
def test_draws_follow_the_distribution_that_transformers_keeps(form):
    from transformers import MinPLogitsWarper, TemperatureLogitsWarper

    logits = torch.randn(1, 1500, generator=torch.Generator().manual_seed(1)) * 1.5
    warped = MinPLogitsWarper(0.1)(None, TemperatureLogitsWarper(0.7)(None, logits.clone()))
    p = warped[0].double().softmax(0).numpy()
    interpreted = form[0].name == "triton" and form[1].type == "cpu"
    rows = [RowSettings(key=k, temperature=0.7, min_p=0.1, monitored=False) for k in range(20)]
    out = step(form, logits.expand(20, -1), rows, steps=15 if interpreted else 300)
    tokens = out["token"].astype(int)
    counts = np.bincount(tokens, minlength=len(p))
    assert 5 < np.count_nonzero(p) < 30
    assert np.array_equal(counts > 0, p > 0)
    assert stats.chisquare(counts[p > 0], p[p > 0] * len(tokens)).pvalue > 0.01
    np.testing.assert_allclose(out["logprob"], np.log(p[tokens]), atol=1e-5)
    np.testing.assert_allclose(out["entropy"], stats.entropy(p), atol=1e-5)
