import pytest

from tests.puppets import perform, stage


@pytest.fixture(params=["special", "pieces"])
def kind(request):
    return request.param


@pytest.fixture
def theatre(kind):
    return stage(kind)


@pytest.fixture
def script(theatre, monkeypatch):
    """Tell the model its lines."""
    return lambda lines: perform(monkeypatch, theatre.writer(lines))


@pytest.fixture
def play(theatre, script):
    """Decode one prompt, with drafts and without, which must come to the same."""

    def run(lines, prompt="Say it.", opens=False, **keywords):
        decoders = theatre.decoder(), theatre.decoder(draft_tokens=0)
        script(lines)
        keywords = {"control": "vanilla", "template_args": {"opens": opens}} | keywords
        (drafted,), (plain,) = (decoder.generate([prompt], **keywords) for decoder in decoders)
        assert drafted.token_ids == plain.token_ids
        assert (drafted.reasoning, drafted.reply) == (plain.reasoning, plain.reply)
        assert drafted.generated_tokens == plain.generated_tokens
        return drafted

    return run
