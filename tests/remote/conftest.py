from contextlib import ExitStack

import pytest

from ecusum_fast import Decoder
from tests.puppets import stage
from tests.remote import mocks


@pytest.fixture(scope="session")
def think():
    return stage("think")


@pytest.fixture(scope="session")
def folder(think, tmp_path_factory):
    """It has a config and a tokenizer, and no weights."""
    folder = think.save(tmp_path_factory.mktemp("remote"))
    (folder / "model.safetensors").unlink()
    return folder


@pytest.fixture(autouse=True)
def short_rests(monkeypatch):
    monkeypatch.setattr("ecusum_fast.remote.replicas.FIRST_REST_SECONDS", 0.02)


@pytest.fixture
def serve(think):
    """Start a mock of some kind. `write` is a puppet's, and without it the model rambles."""
    with ExitStack() as stack:

        def start(kind="vllm", write=None, **options):
            options |= {"logits": mocks.scripted(think, write)} if write else {}
            options.setdefault("tokenizer", think.tokenizer)
            return stack.enter_context(mocks.KINDS[kind](**options))

        yield start


@pytest.fixture
def connect(folder):
    """Return a decoder on some mocks, which then forget the requests of its checks."""

    def make(*servers, **settings):
        decoder = Decoder(folder, remote_url=[server.url for server in servers], **settings)
        for server in servers:
            server.requests.clear()
        return decoder

    return make
