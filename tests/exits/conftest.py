import pytest

from tests.exits.thinker import thinker
from tests.puppets import perform, stage
from tests.reasoning.conftest import kind, play, script, theatre

__all__ = ["kind", "play", "script", "theatre"]


@pytest.fixture
def thinking(monkeypatch):
    """The stage, with a model on it that settles on its answer as it thinks."""
    perform(monkeypatch, thinker(stage("think")))
    return stage("think")


@pytest.fixture
def run(thinking, tmp_path):
    """Overrides that decode it, with a probe at each of its hesitations."""
    model = f"model.path={thinking.save(tmp_path / 'model')}"
    return [model, "precision=fp32", "device=cpu", "data=demo", "exit.gap=20"]
