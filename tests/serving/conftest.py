import pytest

from ecusum_fast import Decoder
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from tests.helpers import repetitive_model
from tests.serving.running import in_this_process

TEMPLATE = (
    "{% for m in messages %}{{ m.role[0] }}: {{ m.content }}\n{% endfor %}"
    "{% if add_generation_prompt %}a: {% if thinking %}<think>\n{% endif %}{% endif %}"
)


@pytest.fixture(scope="session")
def chat_folder(tmp_path_factory):
    folder, tokenizer = tmp_path_factory.mktemp("chat"), byte_tokenizer(eos_token="<eos>")
    tokenizer.chat_template = TEMPLATE
    tokenizer.save_pretrained(folder)
    repetitive_model(max_position_embeddings=4096).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def alone(chat_folder):
    """A decoder that no server uses."""
    return Decoder(chat_folder, precision="fp32", device="cpu", draft_tokens=0)


@pytest.fixture(scope="module")
def server(chat_folder):
    """With long drafts, a repeated request would stream in too few pieces to test."""
    with in_this_process(chat_folder, engine={"draft_tokens": 3}) as running:
        yield running
