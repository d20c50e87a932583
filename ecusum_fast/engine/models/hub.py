"""Read a model's files through transformers, with failures put in the user's terms."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.settings import ModelSettings

_PROBE = "Two spaces:  here.\n\nSo 12 + 3 = 15, isn't it?"


def locate(settings: ModelSettings) -> str:
    """The folder or hub name. What can only be a folder is never sent to the hub."""
    name, folder = settings.path, Path(settings.path).expanduser()
    if folder.suffix.lower() == ".gguf" and not (folder.is_dir() or settings.file):
        if not folder.is_file():
            raise UsageError(
                f"model.path: there is no file '{name}'. For one in a hub repository, give the "
                "repository as model.path and the file as model.file."
            )
        return str(folder.parent)
    if folder.is_dir():
        return str(folder)
    local = name.startswith((".", "~", "/")) or name.count("/") > 1 or folder.exists()
    if local or ("/" in name and folder.parent.is_dir()):
        raise UsageError(f"model.path: there is no folder '{name}'. Give a folder or a hub name.")
    return name


def find_file(settings: ModelSettings, name: str) -> Path | None:
    """Find a model's file, and fetch it if need be. One out of reach is reported later."""
    from transformers.utils import cached_file

    source = locate(settings)
    with suppress(OSError, ValueError):
        if path := cached_file(source, name, revision=settings.revision):
            return Path(path)
    return None


_PART = re.compile(r"(.*)-(\d{5})-of-(\d{5})(\.gguf)", re.IGNORECASE)


def part_names(name: str) -> list[str]:
    """Name all the parts of this file's model, in order. A whole file is its own only part."""
    if not (found := _PART.fullmatch(name)) or not 0 < int(found[2]) <= int(found[3]):
        return [name]
    stem, _, count, suffix = found.groups()
    return [f"{stem}-{number:05}-of-{count}{suffix}" for number in range(1, int(count) + 1)]


def find_gguf(settings: ModelSettings) -> Path | None:
    """Find the file that the settings name, or the only one of a folder with no config.json.

    Of several parts it is the first, and the others are fetched to lie beside it.
    """
    from transformers.utils import cached_file

    source, named = locate(settings), Path(settings.path).expanduser()
    if named.is_file():
        return named.with_name(part_names(named.name)[0])
    found = sorted({part_names(path.name)[0] for path in Path(source).glob("*.gguf")})
    if settings.file is None and (not found or Path(source, "config.json").exists()):
        return None
    if (settings.file is None and len(found) > 1) or (
        named.is_dir() and settings.file and not (named / settings.file).is_file()
    ):
        raise UsageError(f"set model.file to a GGUF file of '{source}'. Found: {found or 'none'}.")
    names = part_names(settings.file or found[0])
    if named.is_dir():
        return named / names[0]
    paths = []
    for name in names:
        with reading(settings, f"file {name}"):
            paths.append(cached_file(source, name, revision=settings.revision))
    return Path(paths[0])


@contextmanager
def reading(
    settings: ModelSettings, what: str, gguf: Path | None = None
) -> Iterator[dict[str, Any]]:
    """Yield the arguments of `from_pretrained`, and explain what it raises."""
    source = locate(settings)
    try:
        yield {
            "pretrained_model_name_or_path": str(gguf.parent) if gguf else source,
            "revision": settings.revision,
            "trust_remote_code": settings.trust_remote_code,
            **({"gguf_file": gguf.name} if gguf else {}),
        }
    except Exception as error:  # Hub clients and file parsers share no base class.
        if "trust_remote_code" in str(error):
            hint = "It needs its own code. If you trust it, set model.trust_remote_code=true."
        elif gguf:
            hint = "transformers must be able to convert the file."
        elif Path(source).is_dir():
            hint = "The folder must hold a complete transformers model."
        else:
            hint = (
                "Check the name and the network, log in with `hf auth login` if the model is "
                "gated, or give a local folder as model.path. A GGUF repository needs model.file."
            )
        message = f"cannot load the {what} of '{settings.path}': {first_line(error)}\n{hint}"
        raise UsageError(message) from error


def load_config(settings: ModelSettings, gguf: Path | None = None) -> Any:
    from transformers import AutoConfig

    with reading(settings, "config", gguf) as arguments:
        return AutoConfig.from_pretrained(**arguments)


def load_generation_config(settings: ModelSettings) -> dict[str, Any] | None:
    """Return what the file states, without transformers' defaults, or None if there is no file."""
    from transformers.utils import cached_file

    if find_gguf(settings):
        return None
    with reading(settings, "generation_config.json") as arguments:
        path = cached_file(
            arguments["pretrained_model_name_or_path"],
            "generation_config.json",
            revision=settings.revision,
            _raise_exceptions_for_missing_entries=False,
        )
        return dict(json.loads(Path(path).read_bytes())) if path else None


def round_trips(tokenizer: Any) -> bool:
    ids = tokenizer.encode(_PROBE, add_special_tokens=False)
    return tokenizer.decode(ids, clean_up_tokenization_spaces=False).strip() == _PROBE


def _follow_file(tokenizer: Any, path: Path | None) -> None:
    """A tokenizer's class rebuilds these parts in its own way, and may then give other ids."""
    from tokenizers import Tokenizer

    if path and hasattr(tokenizer, "backend_tokenizer"):
        stored = Tokenizer.from_file(str(path))
        for part in ("normalizer", "pre_tokenizer", "model", "decoder"):
            setattr(tokenizer.backend_tokenizer, part, getattr(stored, part))


def load_tokenizer(settings: ModelSettings, gguf: Path | None = None, config: Any = None) -> Any:
    """transformers 5 has picked classes that lose spaces on R1 distills; the plain one does not.

    With a GGUF file's `config`, transformers need not parse the file again to choose a class.
    """
    from transformers import TOKENIZER_MAPPING, AutoTokenizer, PreTrainedTokenizerFast

    chosen = TOKENIZER_MAPPING.get(type(config), None) or PreTrainedTokenizerFast
    for kind in (chosen if config else AutoTokenizer, PreTrainedTokenizerFast):
        with reading(settings, "tokenizer", gguf) as arguments:
            tokenizer = kind.from_pretrained(**arguments)
            _follow_file(tokenizer, None if gguf else find_file(settings, "tokenizer.json"))
        if round_trips(tokenizer):
            return tokenizer
    raise UsageError(
        f"the tokenizer of '{settings.path}' does not give back the text that it encodes. "
        "Check its tokenizer.json, or pass a working tokenizer to Decoder."
    )
