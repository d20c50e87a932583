"""Capturing on a model of PyTorch's CUDA side, with the two habits that the recorder must survive.

A spoiled capture raises when it ends, before it releases its stream, its pool or the random
generator. And cuBLAS keeps one workspace for each stream, from wherever it was first allocated.
"""

import itertools
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch

from ecusum_fast.engine import graphs


class Stream:
    spoiled = False

    def wait_stream(self, other):
        pass


@pytest.fixture
def cuda(monkeypatch):
    state = SimpleNamespace(stream=Stream(), graph=None, pools=set(), drawing=True, workspaces={})

    class Graph:
        def capture_begin(self, pool, capture_error_mode):
            assert pool not in state.pools and not state.stream.spoiled
            self.pool, self.workspaces = pool, []
            state.graph, state.drawing = self, False
            state.pools.add(pool)

        def capture_end(self):
            state.graph = None
            if state.stream.spoiled:
                raise RuntimeError("a previous error during capture")
            state.pools.remove(self.pool)
            state.drawing = True

        def replay(self):
            return self

    @contextmanager
    def on_stream(stream):
        before, state.stream = state.stream, stream
        try:
            yield
        finally:
            state.stream = before

    def multiply():
        owner = state.workspaces.setdefault(state.stream, state.graph and state.graph.pool)
        if state.graph:
            state.graph.workspaces.append(owner)

    def wait():
        if state.graph:
            state.stream.spoiled = True
            raise RuntimeError("not permitted while capturing")

    stand_ins = dict.fromkeys(("synchronize", "empty_cache", "current_device"), int)
    stand_ins |= {"Stream": Stream, "CUDAGraph": Graph, "stream": on_stream}
    stand_ins |= {"graph_pool_handle": itertools.count(1).__next__}
    for name, stand_in in (stand_ins | {"current_stream": lambda: state.stream}).items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    for name, stand_in in {
        "_cuda_clearCublasWorkspaces": state.workspaces.clear,
        "_cuda_endAllocateToPool": lambda device, pool: state.pools.discard(pool),
    }.items():
        monkeypatch.setattr(torch._C, name, stand_in, raising=False)
    monkeypatch.setattr(torch, "zeros", lambda size, device: torch.ones(size))
    state.multiply, state.wait = multiply, wait
    return state


def test_a_spoiled_capture_gives_its_cause_and_leaves_nothing_capturing(cuda):
    capture, stream = graphs.cuda_capture(), cuda.stream
    capture(cuda.multiply)
    with pytest.raises(RuntimeError, match="not permitted"):
        capture(cuda.wait)
    assert cuda.stream is stream and not cuda.pools and cuda.drawing
    assert capture(cuda.multiply)().workspaces


def test_each_graph_s_workspace_is_in_its_own_pool_and_serves_no_eager_product(cuda):
    capture = graphs.cuda_capture()
    for graph in (capture(cuda.multiply)() for _ in range(2)):
        assert graph.workspaces == [graph.pool] and not cuda.workspaces
