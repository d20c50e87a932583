"""Read a model's files through transformers, with failures put in the user's terms."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.settings import ModelSettings

_PROBE = "Two spaces:  here.\n\nSo 12 + 3 = 15, isn't it?"


def locate(settings: ModelSettings) -> str:
    """The folder or hub name. What can only be a folder is never sent to the hub."""
    name, folder = settings.path, Path(settings.path).expanduser()
    if folder.is_dir():
        return str(folder)
    local = name.startswith((".", "~", "/")) or name.count("/") > 1 or folder.exists()
    if local or ("/" in name and folder.parent.is_dir()):
        raise UsageError(f"model.path: there is no folder '{name}'. Give a folder or a hub name.")
    return name


@contextmanager
def reading(settings: ModelSettings, what: str) -> Iterator[dict[str, Any]]:
    """Yield the arguments of `from_pretrained`, and explain what it raises."""
    source = locate(settings)
    try:
        yield {
            "pretrained_model_name_or_path": source,
            "revision": settings.revision,
            "trust_remote_code": settings.trust_remote_code,
        }
    except Exception as error:  # Hub clients and file parsers share no base class.
        if "trust_remote_code" in str(error):
            hint = "It needs its own code. If you trust it, set model.trust_remote_code=true."
        elif Path(source).is_dir():
            hint = "The folder must hold a complete transformers model."
        else:
            hint = (
                "Check the name and the network, log in with `hf auth login` if the model is "
                "gated, or give a local folder as model.path."
            )
        message = f"cannot load the {what} of '{settings.path}': {first_line(error)}\n{hint}"
        raise UsageError(message) from error


def load_config(settings: ModelSettings) -> Any:
    from transformers import AutoConfig

    with reading(settings, "config") as arguments:
        return AutoConfig.from_pretrained(**arguments)


def load_generation_config(settings: ModelSettings) -> dict[str, Any]:
    """What the file states, without transformers' defaults."""
    from transformers.utils import cached_file

    with reading(settings, "generation_config.json") as arguments:
        source = arguments["pretrained_model_name_or_path"]
        path = cached_file(source, "generation_config.json", revision=settings.revision)
        return dict(json.loads(Path(path).read_bytes()))


def round_trips(tokenizer: Any) -> bool:
    ids = tokenizer.encode(_PROBE, add_special_tokens=False)
    return tokenizer.decode(ids, clean_up_tokenization_spaces=False).strip() == _PROBE


def load_tokenizer(settings: ModelSettings) -> Any:
    """transformers 5 has picked classes that lose spaces on R1 distills; the plain one does not."""
    from transformers import AutoTokenizer, PreTrainedTokenizerFast

    for kind in (AutoTokenizer, PreTrainedTokenizerFast):
        with reading(settings, "tokenizer") as arguments:
            tokenizer = kind.from_pretrained(**arguments)
        if round_trips(tokenizer):
            return tokenizer
    raise UsageError(
        f"the tokenizer of '{settings.path}' does not give back the text that it encodes. "
        "Check its tokenizer.json, or pass a working tokenizer to Decoder."
    )
