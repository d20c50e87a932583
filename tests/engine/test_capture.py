"""Real captures: one that fails, and graphs that outlive each other."""

import gc

import pytest
import torch

from ecusum_fast import Decoder
from ecusum_fast.engine import startup
from ecusum_fast.engine.runner import Runner
from tests.helpers import assert_same_traces, random_prompts, tiny_model

pytestmark = pytest.mark.gpu
SIZES = {"device": "cuda", "precision": "fp32", "max_batch": 4, "kv_tokens": 512}


def wait_for_the_device(x):
    x.sum().item()


def raise_in_python(x):
    raise RuntimeError("out of patience")


@pytest.mark.parametrize("fault", [wait_for_the_device, raise_in_python])
def test_a_capture_that_fails_midway_leaves_the_rest_working(tokenizer, monkeypatch, fault):
    compute = Runner.compute

    def faulty(runner, layout):
        logits = compute(runner, layout)
        mixed = bool(runner.graphs) and not runner.mixed_graphs and layout.rows < layout.tokens
        if mixed and torch.cuda.is_current_stream_capturing():
            fault(logits)
        return logits

    monkeypatch.setattr(Runner, "compute", faulty)
    decoder = Decoder(tiny_model(), tokenizer, **SIZES)
    runner = decoder.engine.runner
    assert list(decoder.describe()["fallbacks"]) == ["cuda_graph_mixed"]
    assert runner.graphs and runner.draft_graphs and not torch.cuda.is_current_stream_capturing()
    assert torch.randn(99, device="cuda").std() > 0.5
    runs = (
        d.generate(random_prompts(20, 3), "vanilla", max_new_tokens=20)
        for d in (decoder, Decoder(tiny_model(), tokenizer, device="cpu"))
    )
    assert_same_traces(*runs, 1e-3)


def test_no_graph_outlives_memory_that_it_uses():
    """A long, thin product makes cuBLAS split its sum through the workspace."""
    x, weight = (torch.randn(n, 1 << 16).half().cuda() / 16 for n in (8, 64))
    out, capture = torch.zeros(8, 64).half().cuda(), startup.cuda_capture()
    dropped, kept = (capture(lambda: out.copy_(x @ weight.T)) for _ in range(2))
    del dropped, capture
    gc.collect()
    before = torch.cuda.memory_allocated()
    # PyTorch 2.13 does this when it drops a graph, and torch.compile does in every version.
    getattr(torch._C, "_cuda_clearCublasWorkspaces", int)()
    assert torch.cuda.memory_allocated() == before
    torch.cuda.empty_cache()
    canaries = [torch.ones(1 << 22, device="cuda") for _ in range(8)]
    out.zero_()
    kept()
    assert all(bool((canary == 1).all()) for canary in canaries)
    torch.testing.assert_close(
        out.cpu().float(), x.cpu().float() @ weight.cpu().float().T, atol=0.02, rtol=0
    )
