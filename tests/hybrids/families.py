"""A small random model of each family, and one fresh pass of transformers over it."""

from functools import cache

import torch

from tests.models.every_type import small_model

MIXED = ["linear_attention", "full_attention", "linear_attention"]
_QWEN = {"num_hidden_layers": 3, "layer_types": MIXED}
FAMILIES = {
    "qwen3_5_text": _QWEN,
    "qwen3_5_moe_text": _QWEN,
    "qwen3_next": _QWEN | {"mlp_only_layers": [1], "norm_topk_prob": False, "attention_bias": True},
    "lfm2": {"conv_bias": True},
    "nemotron_h": {"time_step_limit": (0.05, 0.5)},
    "granitemoehybrid": {},
    "falcon_h1": {"ssm_in_multiplier": 1.5, "ssm_multipliers": [0.7, 1.2, 1.6, 0.8, 0.5]},
    "gpt_oss": {"num_hidden_layers": 2},
}


def build(kind, **changes):
    """Slow decays and strong convolutions, so that a wrong state shows for long."""
    model = small_model(kind, **FAMILIES[kind] | changes)
    for name, parameter in model.named_parameters():
        if name.endswith("A_log"):
            parameter.data = torch.linspace(-4, 0, len(parameter))
        elif name.endswith(("conv1d.weight", "conv.weight")):
            parameter.data = torch.randn_like(parameter) * 0.5
    return model.requires_grad_(False)


family = cache(build)


def fresh_pass(model, tokens):
    """The log-probabilities after each of those tokens, over the byte tokenizer's ids."""
    return (
        model(input_ids=torch.tensor([tokens]), use_cache=False).logits[0, :, :256].log_softmax(-1)
    )


def error_of(model, context, tokens, logprob, drawn=slice(None)):
    expected = fresh_pass(model, [*context, *tokens[:-1]])[len(context) - 1 :]
    return float((expected[range(len(tokens)), tokens] - torch.tensor(logprob))[drawn].abs().max())


def error_of_trace(model, trace):
    return error_of(model, trace.prompt_ids, trace.token_ids, trace.logprob, ~trace.forced)
