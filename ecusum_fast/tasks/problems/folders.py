"""Which files of a folder hold the subset and the split that were asked for."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ecusum_fast.errors import UsageError

logger = logging.getLogger(__name__)

JSON, DELIMITED = (".jsonl", ".ndjson", ".json"), (".csv", ".tsv", ".tab")
SUFFIXES = (*JSON, *DELIMITED, ".parquet", ".xlsx", ".txt")
SHARD = re.compile(r"[-_](\d+)-of-(\d+)(?:-[0-9a-f]+)?(?=\.\w+$)")
_SPLITS = "train", "test", "validation", "valid", "val", "dev"
_OTHER_SUBSETS = "gpqa_main", "gpqa_extended", "gpqa_experts", "socratic"  # of the named sets
_NO_DATA = re.compile(r"readme|licen[cs]e|dataset_infos?\.json", re.IGNORECASE)


@dataclass(frozen=True)
class Part:
    """A subset or a split. Unless it is `strict`, files named for another one may stand in."""

    name: str | None
    strict: bool


def data_files(folder: Path) -> list[str]:
    """Relative paths, without hidden ones."""
    found = (p for p in folder.rglob("*") if p.suffix.lower() in SUFFIXES and p.is_file())
    below = sorted(path.relative_to(folder) for path in found)
    return [p.as_posix() for p in below if not any(part.startswith(".") for part in p.parts)]


def _naming(names: list[str], words: Iterable[str], after: str = "(?![a-z])") -> list[str]:
    pattern = re.compile(rf"(?<![a-z])(?:{'|'.join(map(re.escape, words))}){after}", re.IGNORECASE)
    return [name for name in names if pattern.search(name)]


def _narrow(
    folder: Path, names: list[str], key: str, part: Part, rivals: Iterable[str]
) -> list[str]:
    if part.name is None or not names:
        return names
    if own := _naming(names, [part.name]) or _naming(names, [part.name], after=""):
        return own
    if plain := [name for name in names if name not in _naming(names, rivals)]:
        return plain
    message = f"'{folder}' has no file of the {key} '{part.name}'. It holds {', '.join(names[:10])}"
    if part.strict:
        raise UsageError(f"data.path: {message}. Set data.{key}, or name the file itself.")
    logger.warning("%s, which is read instead", message)
    return names


def pick_files(folder: Path, subset: Part, split: Part, own_subset: str | None) -> list[Path]:
    """Pick one file, or all the shards of one. `own_subset` is the one that a named set has."""
    names = [name for name in data_files(folder) if not _NO_DATA.match(Path(name).name)]
    names = _narrow(folder, names, "subset", subset, _OTHER_SUBSETS)
    if subset.name not in (None, own_subset) and names and not _naming(names, [subset.name or ""]):
        raise UsageError(
            f"no file in '{folder}' is named after data.subset={subset.name}. Leave that key out, "
            "or name the file itself."
        )
    names = _narrow(folder, names, "split", split, _SPLITS)
    if len({SHARD.sub("", name) for name in names}) != 1:
        found = ", ".join(names[:10]) or "none"
        raise UsageError(f"data.path: name one data file in '{folder}'. Found: {found}.")
    shards = [match for match in map(SHARD.search, names) if match]
    if shards and not {int(match[2]) for match in shards} == {len(shards)} == {len(names)}:
        raise UsageError(
            f"data.path: '{folder}' should hold {int(shards[0][2])} shards, and has "
            f"{', '.join(names[:10])}. Fetch the rest, or name one file."
        )
    return [folder / name for name in sorted(names, key=lambda name: name.zfill(999))]
