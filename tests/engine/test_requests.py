"""One way in: requests with their own recipes, and traces as they finish."""

import pytest

from ecusum_fast import Decoder, UsageError
from ecusum_fast.policies import Action, MarkerPenalty, Policy
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling, Score
from tests.helpers import assert_same_traces, random_prompts, tiny_model

SHORT = Sampling(max_new_tokens=99, temperature=2, min_p=0, ignore_eos=True)


def test_traces_come_as_they_finish(decoder):
    prompts, settings = random_prompts(*range(1, 9)), {"stop": list("abcdefgh"), "n": 2}
    expected = decoder.generate(prompts, **settings)
    traces = list(decoder.stream(prompts, **settings))
    assert [trace.index for trace in traces] != list(range(16))
    assert_same_traces(sorted(traces, key=lambda trace: trace.index), expected)


def test_a_stream_that_another_call_has_replaced_says_so(decoder):
    stream = decoder.stream(["a"], max_new_tokens=3)
    decoder.generate(["b"], max_new_tokens=3)
    with pytest.raises(UsageError, match="one at a time"):
        next(stream)


class Wordless(Policy):
    name: str = "wordless"

    def on_token(self, progress):
        return None if progress.intervention_count else Action("penalty", penalty=50)


def test_one_request_s_penalised_words_are_not_another_s(tokenizer):
    decoder = Decoder(tiny_model(), tokenizer, device="cpu")
    words = tuple("abcdefghijklmnopqrstuvwxyz")
    policies = MarkerPenalty(words=words, penalty=50, from_start=True), Wordless()
    generation = decoder.start(Recipe())
    for index, policy in enumerate(policies):
        generation.submit(Request(index, "0", 0, [1], recipe=Recipe(sampling=SHORT, policy=policy)))
    with pytest.raises(UsageError, match="same words"):
        generation.submit(Request(2, "0", 0, [1], recipe=Recipe(policy=MarkerPenalty())))
    with pytest.raises(UsageError, match="longest window"):
        generation.submit(Request(2, "0", 0, [1], recipe=Recipe(score=Score(window=2048))))
    traces = sorted((t for step in generation.stream([]) for t in step), key=lambda t: t.index)
    assert [bool(set(trace.text) & set(words)) for trace in traces] == [False, True]
    assert_same_traces(traces, [decoder.generate([[1]], p, sampling=SHORT)[0] for p in policies])
