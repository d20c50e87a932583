"""A decoder keeps the weights that it was given until it is given others."""

import pytest
import torch

from ecusum_fast import Decoder, UsageError
from tests.helpers import assert_same_traces, random_prompts, tiny_model
from tests.models.every_type import small_model
from tests.models.test_quantized import PLAIN, assert_follows


def decode(decoder):
    return decoder.generate(random_prompts(40, 5), **PLAIN)


def train(model):
    for parameter in model.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("kind", ["qwen2", "gpt2", "gemma2", "qwen3_5_moe_text", "mixtral"])
def test_a_change_in_place_shows_only_after_update_weights(tokenizer, kind, backend):
    model = small_model(kind)
    decoder = Decoder(model, tokenizer, backend=backend)
    before = decode(decoder)
    train(model)
    assert_same_traces(decode(decoder), before, 1e-6)
    decoder.update_weights(model)
    assert_follows(decode(decoder), model, 1e-3)
    train(model)
    decoder.update_weights(model.state_dict())
    assert_follows(decode(decoder), model, 1e-3)


def test_weights_that_do_not_fit_are_refused_and_the_old_ones_stay(tiny_folder):
    decoder, state = Decoder(tiny_folder, precision="fp32"), tiny_model("llama").state_dict()
    before, norm = decode(decoder), "model.norm.weight"
    for given, named in [
        ({key: value for key, value in state.items() if key != norm}, f"lacks 1 weights.*{norm}"),
        (state | {"extra.weight": torch.ones(1)}, "extra.weight"),
        (state | {norm: torch.ones(3)}, rf"{norm} has the shape \[3\], not \[64\]"),
        (tiny_model("llama", vocab_size=300), "another vocabulary"),
        ("a name", "not str"),
    ]:
        with pytest.raises(UsageError, match=named):
            decoder.update_weights(given)
    assert_same_traces(decode(decoder), before, 1e-6)
