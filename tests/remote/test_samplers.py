"""Each server is made to sample as we do, or the setting is refused by name."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecusum_fast import Decoder, UsageError
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.remote.entropy import sampled
from ecusum_fast.remote.messages import Ask, Listing
from tests.helpers import EOS
from tests.puppets import TURN
from tests.remote.mocks import KINDS, cut, log_softmax


def ours(logits, temperature, top_k=0, top_p=1.0, min_p=0.0):
    """The slow, obvious sampler."""
    values = logits / temperature
    for name, setting in ("top_k", top_k), ("top_p", top_p), ("min_p", min_p):
        values = cut(values, name, setting)
    return log_softmax(values)


def entropy_of(logprobs):
    kept = logprobs[np.isfinite(logprobs)]
    return -(np.exp(kept) * kept).sum()


@given(
    st.integers(0, 10**6),
    st.sampled_from([0.3, 0.6, 1.0, 1.5]),
    st.sampled_from([0, 3, 20, 50]),
    st.sampled_from([1.0, 0.95, 0.6]),
    st.sampled_from([0.0, 0.05]),
    st.sampled_from(["plain", "tempered", "cut"]),
)
def test_an_entropy_that_counts_as_exact_is_exact(seed, temperature, top_k, top_p, min_p, stage):
    random = np.random.default_rng(seed)
    for spread in np.linspace(0.5, 9, 30):
        logits = random.normal(0, spread, 300)
        true = ours(logits, temperature, top_k, top_p, min_p)
        token = random.choice(300, p=np.exp(true))
        shown = {"plain": ours(logits, 1), "tempered": ours(logits, temperature), "cut": true}[
            stage
        ]
        listing = Listing.of(shown[token], ((i, shown[i]) for i in np.argsort(-shown)[:20]))
        ask = Ask([0], 1, temperature, top_k=top_k, top_p=top_p, min_p=min_p, listed=20)
        found = sampled(token, listing, ask, stage, None)
        if found.is_exact:
            assert found[:2] == pytest.approx((entropy_of(true), true[token]), abs=1e-3)
        if np.isfinite(true).sum() < 20 and (top_p == 1 or (stage != "plain" and top_k < 50)):
            assert found.is_exact


SAMPLERS = {
    "paper": {"temperature": 0.6, "min_p": 0.05},
    "top-p": {"temperature": 0.6, "top_p": 0.9, "min_p": 0.0},
    "top-k": {"temperature": 1.7, "top_k": 7, "min_p": 0.3},
    "no cut": {"temperature": 1.5, "min_p": 0.0},
}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in KINDS),
        ("vllm", {"listing": "cut"}),
        ("sglang", {"listing": "plain", "incremental": True}),
    ],
)
def test_no_default_of_a_server_enters_the_sample(kind, options, serve, connect):
    decoder = connect(server := serve(kind, **options))
    for name, sampler in SAMPLERS.items():
        server.drawn.clear()
        (trace,) = decoder.generate("Go", max_new_tokens=70, **sampler)
        assert len(trace.token_ids) == len(server.drawn) == 70
        expected = [ours(server.logits(list(context)), **sampler) for context, _ in server.drawn]
        np.testing.assert_allclose([true for _, true in server.drawn], expected, atol=1e-9)
        if name in ("paper", "top-k"):
            np.testing.assert_allclose(trace.entropy, list(map(entropy_of, expected)), atol=1e-4)
            own = [each[token] for each, token in zip(expected, trace.token_ids, strict=True)]
            np.testing.assert_allclose(trace.logprob, own, atol=1e-4)


@pytest.mark.parametrize("kind", ["vllm", "sglang"])
def test_penalties_enter_the_entropy_and_need_a_single_request(kind, serve, connect):
    decoder = connect(server := serve(kind))
    server.drawn.clear()
    penalties = {"presence_penalty": 0.3, "frequency_penalty": 0.02}
    (trace,) = decoder.generate("Go", max_new_tokens=300, min_p=0.3, **penalties)
    expected = [entropy_of(true) for _, true in server.drawn]
    np.testing.assert_allclose(trace.entropy, expected, atol=1e-4)
    assert len(server.requests) == 1


@pytest.mark.parametrize("kind", ["vllm", "llama.cpp"])
def test_the_likeliest_tokens_are_kept(kind, serve, connect):
    (trace,) = connect(server := serve(kind)).generate("Go", max_new_tokens=9, logprobs=3)
    plain = ours(server.logits(trace.prompt_ids + trace.token_ids[:8]), 1)
    assert trace.top_ids[8].tolist() == np.argsort(-plain)[:3].tolist()
    assert trace.plain_logprob[8] == pytest.approx(plain[trace.token_ids[8]])


@pytest.mark.parametrize(
    ("kind", "options", "keywords", "named"),
    [
        ("vllm", {}, {"policy": "block"}, "policy=block"),
        ("vllm", {}, {"control": "paper", "presence_penalty": 1}, "presence_penalty with policy"),
        ("vllm", {}, {"thinking_budget": 9, "frequency_penalty": 1}, "with reasoning.budget"),
        ("vllm", {}, {"exit": "deer", "presence_penalty": 1}, "with exit=deer"),
        ("vllm", {}, {"top_p": 0.9}, "sampling.min_p with sampling.top_p"),
        ("vllm", {}, {"temperature": 2.5}, "sampling.temperature=2.5"),
        ("vllm", {}, {"temperature": 0.001}, "sampling.temperature=0.001"),
        ("vllm", {"speculates": True}, {}, "sampling.min_p: .*speculative"),
        ("vllm", {"ignored": ("min_p",)}, {}, "sampling.min_p: it draws tokens"),
        ("vllm", {"context": 300}, {"max_new_tokens": 300}, "holds 300 tokens"),
        ("llama.cpp", {}, {"presence_penalty": 1}, "presence_penalty: .*prompt"),
        ("llama.cpp", {"context": 300}, {"max_new_tokens": 300}, "holds 300 tokens"),
        ("sglang", {}, {"top_k": 20, "top_p": 0.95}, "sampling.top_k with sampling.top_p"),
        ("sglang", {}, {"repetition_penalty": 1.1}, "repetition_penalty"),
        ("sglang", {}, {"logprobs": 2}, "sampling.logprobs"),
    ],
)
def test_what_cannot_be_kept_is_refused_first(kind, options, keywords, named, serve, connect):
    decoder = connect(server := serve(kind, **options))
    with pytest.raises(UsageError, match=named):
        decoder.generate("Go", **{"max_new_tokens": 20} | keywords)
    assert not server.requests
    assert decoder.generate("Go", max_new_tokens=5, min_p=0)[0].finish_reason == "length"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tokenizer": byte_tokenizer(eos_token="<end>")}, "another tokenizer"),
        ({"ignored": ("top_k",)}, "does not obey the sampler"),
        ({"listing": "logits"}, "logprobs-mode"),
    ],
)
def test_a_server_that_fails_its_check_is_refused(options, message, serve, connect):
    def flat(context):
        return np.random.default_rng(context[-2:]).normal(0, 1, 272)

    with pytest.raises(UsageError, match=message):
        connect(serve(logits=flat, **options))


def test_a_server_may_split_text_otherwise_if_it_reads_our_ids_alike(think, serve, connect):
    class Splitting:
        decode = think.tokenizer.decode

        def encode(self, text, **_):
            return [1, 2, 3]

    assert connect(serve(tokenizer=Splitting())).generate("Go", max_new_tokens=3)[0].text


def test_the_kind_and_the_model_are_asked_for_or_named(folder, serve):
    server = serve()
    assert Decoder(folder, remote_url=server.url + "/v1/").describe()["remote"]["kind"] == "vllm"
    with pytest.raises(UsageError, match="Did you mean 'served'"):
        Decoder(folder, remote_url=server.url, remote_model="serves")
    with pytest.raises(UsageError, match="must be alike"):
        Decoder(folder, remote_url=[server.url, serve(name="other").url])
    server.owner = "a proxy"
    with pytest.raises(UsageError, match=r"Set remote\.kind"):
        Decoder(folder, remote_url=server.url)
    assert Decoder(folder, remote_url=server.url, remote_kind="vllm").generate(
        "Go", max_new_tokens=1
    )


def test_vllms_cpu_build_gets_no_seed(serve, folder):
    server = serve(block_size=128)
    Decoder(folder, remote_url=server.url).generate("Go", max_new_tokens=3)
    assert {body["seed"] for body in server.requests} == {None}
    Decoder(folder, remote_url=server.url, remote_seeded=True).generate("Go", max_new_tokens=3)
    assert server.requests[-1]["seed"]


def test_vllm_is_told_not_to_watermark_and_may_shorten_a_budget(serve, connect):
    decoder = connect(server := serve(ignored=("max_tokens",)))
    assert len(decoder.generate("Go", max_new_tokens=40)[0].token_ids) == 40
    assert [body["watermarking"] for body in server.requests] == [False] * 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_sequence_may_fill_the_context_and_go_past_an_eos(kind, think, serve, connect):
    decoder = connect(serve(kind, lambda context: {EOS: 0.0}, context=100))
    room = decoder.context - len(think.ids(f"\nuser: Go{TURN}"))
    assert decoder.generate("Go", max_new_tokens=9)[0].token_ids == [EOS]
    assert decoder.generate("Go", max_new_tokens=room, ignore_eos=True)[0].token_ids == [EOS] * room


def test_llama_cpp_loses_no_part_of_a_character(think, serve, connect):
    text = "好的 😀\u2000耀 ok " * 9
    write = think.writer({TURN: text})

    def with_a_rival(context):
        ((token, _),) = write(context).items()
        return {token: 0.0, (token + 1) % EOS: -3.0 - len(context) / 100}

    (trace,) = connect(serve("llama.cpp", with_a_rival)).generate("Go", logprobs=2)
    assert trace.text == text and trace.token_ids == [*think.ids(text), EOS]
    is_whole = np.array([bool(piece) for piece in trace.pieces])
    assert (trace.top_ids[:, 0] == np.where(is_whole, trace.token_ids, -1)).all()
    places = len(trace.prompt_ids) + np.flatnonzero(is_whole)
    np.testing.assert_allclose(
        np.diff(trace.top_logprobs[is_whole]).ravel(), -3 - places / 100, 1e-5
    )


def test_llama_cpp_penalises_repeats_in_the_whole_sequence(serve, connect):
    decoder = connect(server := serve("llama.cpp"))
    decoder.generate("Go", max_new_tokens=150, repetition_penalty=1.2)
    assert all(b["repeat_last_n"] >= len(b["prompt"]) + b["n_predict"] for b in server.requests)
    assert len({body["id_slot"] for body in server.requests}) == 1 < len(server.requests)


def test_sglang_is_asked_in_segments(serve, connect):
    decoder = connect(server := serve("sglang"))
    decoder.generate("Go", max_new_tokens=600, monitor=False)
    assert [body["sampling_params"]["max_new_tokens"] for body in server.requests] == [256, 256, 88]
