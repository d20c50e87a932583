"""Small random models, and checks that several tests share."""

import subprocess
import sys

import numpy as np
import pytest
import torch
import transformers

from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.kernels.decode_step.layout import SCORES

EOS = 256
LETTERS = [64, 65, 66, 67, 220, 13, 198]  # "abcd .\n" to the byte tokenizer
# With these, random models alarm within a few dozen tokens.
JUMPY = {"mu0": 0.02, "tau": 0.3, "backtrack": 9}


def tiny_model(kind="qwen2", **changes):
    sizes = {"vocab_size": 257, "bos_token_id": None, "eos_token_id": EOS, "initializer_range": 0.1}
    sizes |= {"num_hidden_layers": 2, "hidden_size": 64, "num_attention_heads": 4}
    sizes |= {"max_position_embeddings": 512}
    if kind != "gpt2":
        sizes |= {"intermediate_size": 128, "num_key_value_heads": 2}
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **sizes | changes)
    model = transformers.AutoModelForCausalLM.from_config(
        config, attn_implementation="eager"
    ).eval()
    for parameter in model.parameters():  # Biases start at 0 and norms at 1, which hides mistakes.
        if parameter.ndim == 1:
            parameter.data += torch.randn_like(parameter) * 0.1
    return model


def repetitive_model(**changes):
    """It writes a few characters and EOS, each mostly by the one before, so that guesses hold."""
    model = tiny_model(**changes)
    model.model.embed_tokens.weight.data *= 12
    head, written = model.lm_head.weight.data, [*LETTERS, EOS]
    head[LETTERS] *= 3
    head[EOS] *= 1.5
    head[[token for token in range(len(head)) if token not in written]] *= 0.1
    return model


def random_prompts(*lengths, seed=0):
    random = np.random.default_rng(seed)
    return [random.integers(EOS, size=length).tolist() for length in lengths]


def greedy(model, prompt, count):
    ids = torch.tensor([prompt], device=model.device)
    options = {"do_sample": False, "max_new_tokens": count, "pad_token_id": 0}
    return model.generate(ids, attention_mask=torch.ones_like(ids), **options)[
        0, len(prompt) :
    ].tolist()


def assert_same_traces(actual, expected, tolerance=1e-4):
    def outline(trace):
        steps = [(s.position, s.action, s.dropped.token_ids) for s in trace.interventions]
        ending = trace.finish_reason, trace.generated_tokens, trace.alarms
        return trace.item_id, trace.sample, trace.token_ids, trace.forced.tolist(), steps, ending

    actual, expected = list(actual), list(expected)
    assert list(map(outline, actual)) == list(map(outline, expected))
    for left, right in zip(actual, expected, strict=True):
        for name in SCORES:
            np.testing.assert_allclose(getattr(left, name), getattr(right, name), atol=tolerance)


def preempt_at_least_once(scheduler, schedule=Scheduler.schedule):
    """Stands in for `schedule`. With drafts, even a small pool may happen to be enough."""
    if not scheduler.preemptions and scheduler.running and scheduler.running[-1].kept > 12:
        scheduler.preempt(scheduler.running[-1])
    return schedule(scheduler)


def loopback_only():
    """The start of a command that runs in a network of its own, with no way out."""
    script = 'ip link set lo up && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--net", "sh", "-c", script, "sh"]
    if sys.platform != "linux" or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace")
    return prefix


def run_python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
