"""A GGUF file. transformers converts it, and what that conversion leaves out is put back here."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ecusum_fast.engine.models.hub import part_names
from ecusum_fast.engine.models.quantized.deferred import Stored
from ecusum_fast.engine.models.quantized.expansion import Tally
from ecusum_fast.engine.models.quantized.gguf_conversion import conversion_config, outline_file
from ecusum_fast.engine.models.quantized.gguf_tensors import (
    Matrices,
    convertible_names,
    is_quantized,
    moves_only_rows,
    with_gate_and_up_apart,
)
from ecusum_fast.engine.models.quantized.gguf_tokens import with_special_tokens
from ecusum_fast.engine.models.quantized.packed import unsupported
from ecusum_fast.errors import UsageError, first_line

_CHECKED = "llama", "qwen2", "qwen3", "qwen3moe"
_UNCONVERTED = ("gpt-oss",)  # transformers looks for their tensors under other names.
_READ_APART = "qwen35", "qwen35moe", "lfm2"  # by a reader of transformers' own, with all settings
_TOKENS, _TYPES = "tokenizer.ggml.tokens", "tokenizer.ggml.token_type"
_FACTORS = "rope_freqs.weight"  # Llama 3's scaling, as a divisor of each frequency


def _open(path: Path) -> Any:
    import gguf

    class Reader(gguf.GGUFReader):
        def _get(self, offset: int, dtype: Any, count: int = 1, override_order: Any = None) -> Any:
            """Read plain arrays. As memory maps, a vocabulary takes seconds and hundreds of MB."""
            if self.byte_order != "I" or override_order:
                return super()._get(offset, dtype, count, override_order)
            return np.ndarray((int(count),), dtype, self.data, int(offset))

    if not path.is_file():
        raise UsageError(f"a part of this GGUF model is missing: {path}")
    try:
        return Reader(path)
    except (ValueError, IndexError, OSError, TypeError, OverflowError) as error:
        raise UsageError(f"{path} is not a whole GGUF file: {first_line(error)}") from error


def _stated(reader: Any, name: str) -> Any:
    field = reader.fields.get(name)
    return None if field is None else field.contents()


class GgufFile:
    """`path` is the whole file or its first part, which holds the settings of all."""

    def __init__(self, path: Path) -> None:
        self.path, paths = path, [path.with_name(name) for name in part_names(path.name)]
        readers = {part: _open(part) for part in paths}
        for number, (part, reader) in enumerate(readers.items()):
            stated = _stated(reader, "split.no") or 0, _stated(reader, "split.count") or 1
            if stated != (number, len(paths)):
                raise UsageError(
                    f"{part} says that it is part {stated[0] + 1} of {stated[1]}. "
                    "The parts must keep their names, such as NAME-00001-of-00002.gguf."
                )
        self._reader = readers[path]
        self._parts = {part: reader.tensors for part, reader in readers.items()}
        self._reader.tensors = [tensor for tensors in self._parts.values() for tensor in tensors]
        self._tensors = {tensor.name: tensor for tensor in self._reader.tensors}
        counts = {_stated(reader, "split.tensors.count") for reader in readers.values()}
        if counts - {None, len(self._tensors)} or len(self._tensors) < len(self._reader.tensors):
            raise UsageError(f"the parts beside {path} are not those of one model")
        self.architecture = self._field("general.architecture")
        self._scales: dict[str, np.ndarray] = {}
        if self.architecture in _UNCONVERTED:
            raise UsageError(
                f"transformers cannot convert GGUF files of type {self.architecture}. "
                "Use the model's safetensors checkpoint."
            )
        self.read_apart = self.architecture in _READ_APART
        self._can_stay_packed = self.read_apart or moves_only_rows(self.architecture)
        if self._can_stay_packed:
            self._take_scales()
        tensors = self._tensors.values()
        if self.architecture.startswith("qwen"):
            self._tensors = {t.name: t for t in with_gate_and_up_apart([*tensors], self._scales)}
        self._reader.tensors = [*self._tensors.values()]

    def _take_scales(self) -> None:
        """Set each matrix's `scale` aside. Its `input_scale` is for rounded activations."""
        for name, matrix in list(self._tensors.items()):
            stem, experts = name.removesuffix(".weight"), matrix.shape[2:].tolist()
            if stem == name or len(matrix.shape) < 2:
                continue
            self._tensors.pop(f"{stem}.input_scale", None)
            if (scale := self._tensors.get(f"{stem}.scale")) and scale.data.size in (1, *experts):
                self._scales[name] = np.array(self._tensors.pop(scale.name).data)

    def matrices(self, keep: bool, tally: Tally) -> Matrices:
        return Matrices(keep and self._can_stay_packed, tally, self._scales)

    @property
    def states_its_settings(self) -> bool:
        """Tell whether such a header is known to give the model's whole config."""
        return self.architecture in (*_CHECKED, *_READ_APART)

    def unread(self, model: Any) -> set[str]:
        """Return the tensors that the converter passes over without a word."""
        if self.read_apart:
            return set()
        names = convertible_names(self.architecture, model)
        return {
            name for name in self._tensors if names.isdisjoint((name, name.removesuffix(".weight")))
        }

    def _field(self, name: str) -> Any:
        return _stated(self._reader, name)

    def _own(self, name: str) -> Any:
        return self._field(f"{self.architecture}.{name}")

    @contextmanager
    def config_file(self) -> Iterator[Path]:
        """Yield a file from which transformers can quickly read the config."""
        if self.read_apart:
            yield self.path
            return
        names = (t._replace(data=t.data[..., :0]) for t in self._reader.tensors)
        with outline_file(self._reader.fields, names) as path:
            yield path

    def mend(self, tokenizer: Any) -> Any:
        reader = self._reader if _TOKENS in self._reader.fields else _open(self.path)
        if not (types := _stated(reader, _TYPES)):
            return tokenizer
        return with_special_tokens(tokenizer, reader.fields[_TOKENS].contents, types)

    def packable(self) -> list[Stored]:
        return list(filter(None, map(self.matrices(True, Tally()).stored, self._reader.tensors)))

    def state(self, matrices: Matrices, skeleton: Any, dtype: torch.dtype) -> dict[str, Any]:
        """Return the weights by the model's names or, if the file is `read_apart`, by its own."""
        for name in _TOKENS, "tokenizer.ggml.merges", "tokenizer.ggml.scores", _TYPES:
            self._reader.fields.pop(name, None)  # They would lie beside the weights as those load.
        if not self.read_apart:
            return matrices.converted(self._reader, self.architecture, skeleton, dtype)
        # Norms are shifted and rates take a logarithm before they are rounded.
        return {
            tensor.name: matrices.whole(tensor, dtype if is_quantized(tensor) else torch.float32)
            for tensor in self._reader.tensors
        }

    def options(self, config: Any, dtype: torch.dtype) -> dict[str, Any]:
        """Return what `from_pretrained` needs beside that state."""
        if not self.read_apart:
            return {}
        settings = conversion_config(self.architecture, self._reader.tensors, config, dtype)
        return {"quantization_config": settings}

    def complete(self, config: Any) -> None:
        """Add the head size, the rotary scaling and the further EOS ids to a converted config."""
        scaling = self._own("rope.scaling.type") or "none"
        factors = [name for name in self._tensors if name.startswith("rope_")]
        known = self.architecture in _CHECKED
        if scaling not in (("none", "linear", "yarn") if known else ("none",)) or (
            factors not in ([], [_FACTORS] * known)
        ):
            raise unsupported(f"rotary scaling in a GGUF file of type {self.architecture}")
        if len(self._parts) > 1:
            config.tie_word_embeddings = "output.weight" not in self._tensors
        if self.architecture == "qwen3moe":
            size = self._own("expert_feed_forward_length")
            config.moe_intermediate_size = size or config.moe_intermediate_size
        if self.architecture == "lfm2":
            config.conv_bias = any(name.endswith("in_proj.bias") for name in self._tensors)
        elif known and self.architecture != "qwen3moe" and self._own("expert_count"):
            raise unsupported(f"experts in a GGUF file of type {self.architecture}")
        if head_dim := self._own("attention.key_length"):
            config.head_dim = head_dim
        if scaling != "none":
            rope = {"rope_type": scaling, "factor": self._own("rope.scaling.factor")}
            if scaling == "yarn":
                original = self._own("rope.scaling.original_context_length")
                rope["original_max_position_embeddings"] = (
                    original or config.max_position_embeddings
                )
            config.rope_parameters = config.rope_parameters | rope
        config.eos_token_id = self.eos_ids

    @property
    def eos_ids(self) -> list[int]:
        ends = (self._field(f"tokenizer.ggml.{name}_token_id") for name in ("eos", "eot", "eom"))
        return [token for token in ends if token is not None]

    def require_config(self) -> None:
        """Refuse a file whose config would be made up in part."""
        if not self.states_its_settings:
            raise UsageError(
                f"a GGUF file of type {self.architecture} may not state all of its model's "
                "settings. Give the original model's folder or hub name as model.config."
            )

    def scale_frequencies(self, model: Any) -> None:
        if _FACTORS in self._tensors:
            rotary, divisors = model.base_model.rotary_emb, self._tensors[_FACTORS].data.copy()
            rotary.inv_freq = rotary.inv_freq / torch.from_numpy(divisors)

    def describe(self) -> dict[str, Any]:
        """Describe the type that holds the most weights."""
        import gguf

        matrices = [tensor for tensor in self._tensors.values() if len(tensor.shape) > 1]
        weights: Counter[Any] = Counter()
        for tensor in matrices:
            weights[tensor.tensor_type] += int(tensor.n_elements)
        kind = weights.most_common(1)[0][0]
        block, size = gguf.GGML_QUANT_SIZES[kind]
        digits = [int(character) for character in kind.name if character.isdigit()]
        return {
            "format": "gguf",
            "bits": digits[0] if block > 1 else 8 * size,
            "group_size": block if block > 1 else None,
            "expanded": True,
            "file": self.path.name,
            "mixed": dict(Counter(tensor.tensor_type.name for tensor in matrices).most_common()),
        }
