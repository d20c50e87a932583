"""Hand transformers a checkpoint's tensors, each packed one deferred, or expanded as it is read."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from ecusum_fast.engine.models.checkpoint import copy_out, page_releaser
from ecusum_fast.engine.models.quantized.awq import awq
from ecusum_fast.engine.models.quantized.bnb import bitsandbytes, bnb_kind
from ecusum_fast.engine.models.quantized.compressed import compressed_tensors
from ecusum_fast.engine.models.quantized.deferred import Deferred, Stored
from ecusum_fast.engine.models.quantized.fp8 import fp8
from ecusum_fast.engine.models.quantized.gptq import gptq
from ecusum_fast.engine.models.quantized.modelopt import modelopt
from ecusum_fast.engine.models.quantized.mxfp4 import mxfp4
from ecusum_fast.engine.models.quantized.packed import Format, Packed, unsupported
from ecusum_fast.engine.models.text_model import OTHER_SENSES
from ecusum_fast.errors import UsageError


def _auto_round(config: Mapping[str, Any]) -> Format:
    """It borrows the layouts of the others. Its own is GPTQ's second version."""
    packing = str(config.get("packing_format") or config.get("backend") or "auto_round:auto_gptq")
    if config.get("data_type", "int") != "int":
        raise unsupported(f"auto-round's data type {config['data_type']}")
    if "awq" in packing:
        return awq({**config, "zero_point": True})
    return gptq({**config, "checkpoint_format": "gptq" if "gptq" in packing else "gptq_v2"})


_FORMATS: dict[str, Callable[[Mapping[str, Any]], Format]] = {
    "awq": awq,
    "gptq": gptq,
    "auto-round": _auto_round,
    "compressed-tensors": compressed_tensors,
    "fp8": fp8,
    "bitsandbytes": bitsandbytes,
    "mxfp4": mxfp4,
    "modelopt": modelopt,
}
_PART = re.compile(r"(.*?)\.?(weight\..+|[^.]+)")
_NEVER_BUILT = re.compile(rf"mtp\.|.*(?:{OTHER_SENSES.pattern})")  # draft heads and other towers
_EXPERT = re.compile(r"\.experts\.\d+\.")
_CACHE_SCALE = re.compile(r"[qkv]_scale|prob_scale")
_OF_QUANTIZATION = re.compile(
    r"(?:[qkv]|kv|input|output|weight)_(?:scale|zero_point)|scales|qweight"
)


def choose_format(config: Mapping[str, Any]) -> Format:
    """Refuse by name what a `quantization_config` asks for and would not get."""
    method = "bitsandbytes" if bnb_kind(config) else config.get("quant_method")
    if "quant_algo" in config or str(method).startswith("modelopt"):
        return modelopt(config)
    if method not in _FORMATS:
        raise UsageError(
            f"checkpoints quantized with {method} are not supported. "
            f"Supported: {', '.join(_FORMATS)} and GGUF."
        )
    if config.get("kv_cache_scheme") or config.get("static_kv_dtype"):
        raise unsupported("a quantized KV cache (kv_cache_scheme)")
    if method != "fp8" and (config.get("act_bits") or 16) < 16:
        raise unsupported(f"{config['act_bits']}-bit activations (act_bits)")
    return _FORMATS[method](config)


@dataclass
class Tally:
    """What became of a file's quantized matrices, by name, as far as the model has read them."""

    read: dict[str, int] = field(default_factory=dict)  # the weights of each
    expanded: set[str] = field(default_factory=set)

    def deferred(self, name: str, stored: Stored) -> Stored:
        self.read[name] = stored.shape[0] * stored.shape[1]
        return replace(stored, on_expansion=partial(self.expanded.add, name))

    def dense(self, name: str, weight: torch.Tensor) -> torch.Tensor:
        self.read[name] = weight.numel()
        self.expanded.add(name)
        return weight

    @property
    def facts(self) -> dict[str, Any]:
        if self.expanded == self.read.keys() or not self.expanded:
            return {"expanded": self.expanded == self.read.keys()}
        share = sum(self.read[name] for name in self.expanded) / sum(self.read.values())
        return {"expanded": False, "expanded_share": float(f"{share:.3g}")}


@dataclass(frozen=True)
class Lazy:
    """transformers reads each tensor once, as `tensor[...]`."""

    make: Callable[[], torch.Tensor]

    def __getitem__(self, _everything: Any) -> torch.Tensor:
        return self.make()


def _take(name: str, packed: Packed, release: Callable[[], None], keep: bool, tally: Tally) -> Any:
    def once(read: Callable[[], Any]) -> Any:
        weight = read()
        release()
        return weight

    if not keep or (stored := packed.stored) is None:
        return tally.dense(name, once(packed.expand))
    return Deferred.whole(tally.deferred(name, replace(stored, read=partial(once, stored.read))))


def converted(state: Mapping[str, Any], dtype: torch.dtype) -> dict[str, Lazy]:
    """Convert the large plain matrices of another type, whose pages transformers would keep."""
    release = page_releaser()
    return {
        key: Lazy(partial(copy_out, tensor, dtype, release))
        for key, tensor in state.items()
        if torch.is_tensor(tensor) and tensor.is_floating_point() and tensor.dtype != dtype
        if tensor.ndim > 1 and tensor.numel() > 1 << 22
    }


def lazy_state(
    tensors: Mapping[str, torch.Tensor],
    form: Format | None,
    keep: bool = False,
    tally: Tally | None = None,
) -> tuple[dict[str, Any], dict[str, Packed]]:
    """Return a plain state, and what was packed by module. `keep` defers what kernels read."""
    modules: dict[str, dict[str, torch.Tensor]] = defaultdict(dict)
    for key, tensor in tensors.items():
        name, part = _PART.fullmatch(key).groups()  # type: ignore[union-attr]
        modules[name][part] = tensor
    state: dict[str, Any] = {}
    found, release, tally = {}, page_releaser(), tally or Tally()
    for name, parts in modules.items():
        try:
            packed = form.read(name, parts) if form else None
        except KeyError as error:
            raise UsageError(f"the checkpoint lacks {name}.{error.args[0]}") from None
        if form and form.passes_over_cache_scales:
            parts = {part: parts[part] for part in parts if not _CACHE_SCALE.fullmatch(part)}
        if packed and packed.rounding and _EXPERT.search(name):  # They run as grouped products.
            packed = replace(packed, rounding=None, unrounded=f"{packed.rounding}, in the experts")
        if packed:
            take = partial(_take, name, packed, partial(release, list(parts.values())), keep, tally)
            found[name], state[f"{name}.weight"] = packed, Lazy(take)
        for part in parts.keys() - set(packed.used if packed else ()):
            stray = part != "bias" if packed else _OF_QUANTIZATION.fullmatch(part)
            if stray or (part == "weight" and parts[part].itemsize == 1):
                raise unsupported(f"quantization that its config does not explain ({name}.{part})")
            state[f"{name}.{part}".lstrip(".")] = parts[part]
    return state, found


def identity(name: str) -> tuple[str, ...]:
    """Return what stays of a name where transformers reorders or shortens its prefix."""
    words = name.split(".")
    return *sorted(set(words) - {"model", "language_model"}), *filter(str.isdigit, words)


def attach_roundings(model: Any, found: Mapping[str, Packed]) -> None:
    modules = {identity(name): module for name, module in model.named_modules()}
    for name, packed in found.items():
        if packed.rounding and not _NEVER_BUILT.match(name):
            module = modules.get(identity(name))
            if type(module) is not torch.nn.Linear:
                raise unsupported(f"quantized activations in {name}, a fused or unusual layer")
            module.input_rounding = packed.rounding  # type: ignore[assignment]


def packable(found: Mapping[str, Packed]) -> list[Stored]:
    return [p.stored for name, p in found.items() if p.stored and not _NEVER_BUILT.match(name)]


def describe(form: Format, found: Mapping[str, Packed]) -> dict[str, Any] | None:
    """Return the commonest settings, and a count of each where layers differ."""
    if not found:
        return None
    kinds = Counter((packed.bits, packed.group_size) for packed in found.values())
    (bits, size), _ = kinds.most_common(1)[0]
    facts: dict[str, Any] = {
        "format": form.name,
        "bits": bits,
        "group_size": size,
        "expanded": True,
    }
    if len(kinds) > 1:
        facts["mixed"] = {f"{b} bits, group {g}": count for (b, g), count in kinds.items()}
    if roundings := {str(packed.rounding) for packed in found.values() if packed.rounding}:
        facts["activations"] = "; ".join(sorted(roundings))
    if unrounded := {packed.unrounded for packed in found.values() if packed.unrounded}:
        facts["unrounded_activations"] = "; ".join(sorted(unrounded))
    return facts
