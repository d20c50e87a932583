"""A GGUF file. transformers converts it, and what that conversion leaves out is put back here."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.models.quantized.packed import unsupported

logger = logging.getLogger(__name__)

_CHECKED = "llama", "qwen2", "qwen3"
_FACTORS = "rope_freqs.weight"  # Llama 3's scaling, as a divisor of each frequency


class GgufFile:
    def __init__(self, path: Path) -> None:
        import gguf

        self.path = path
        try:
            self._reader = gguf.GGUFReader(path)
        except (ValueError, IndexError, OSError) as error:
            raise UsageError(f"{path} is not a whole GGUF file: {first_line(error)}") from error
        self._tensors = {tensor.name: tensor for tensor in self._reader.tensors}
        self._architecture = self._field("general.architecture")
        if (self._field("split.count") or 1) > 1:
            raise UsageError(f"{path} is one of several parts: join them with llama-gguf-split")

    def _field(self, name: str) -> Any:
        field = self._reader.fields.get(name)
        return None if field is None else field.contents()

    def _own(self, name: str) -> Any:
        return self._field(f"{self._architecture}.{name}")

    @contextmanager
    def shared(self) -> Iterator[None]:
        """transformers would parse the file thrice more, each time for as long as it loads."""
        with mock.patch("gguf.GGUFReader", lambda *_: self._reader):
            yield

    def complete(self, config: Any) -> None:
        """Add the head size, the rotary scaling and the further EOS ids to a converted config."""
        scaling = self._own("rope.scaling.type") or "none"
        factors = [name for name in self._tensors if name.startswith("rope_")]
        known = self._architecture in _CHECKED
        if scaling not in (("none", "linear", "yarn") if known else ("none",)) or (
            factors not in ([], [_FACTORS] * known)
        ):
            raise unsupported(f"rotary scaling in a GGUF file of type {self._architecture}")
        if not known:
            logger.warning(
                "settings that this %s file does not state take transformers' defaults",
                self._architecture,
            )
        elif self._own("expert_count"):
            raise unsupported(f"experts in a GGUF file of type {self._architecture}")
        elif head_dim := self._own("attention.key_length"):
            config.head_dim = head_dim
        if scaling != "none":
            rope = {"rope_type": scaling, "factor": self._own("rope.scaling.factor")}
            if scaling == "yarn":
                original = self._own("rope.scaling.original_context_length")
                rope["original_max_position_embeddings"] = (
                    original or config.max_position_embeddings
                )
            config.rope_parameters = config.rope_parameters | rope
        ends = (self._field(f"tokenizer.ggml.{name}_token_id") for name in ("eos", "eot", "eom"))
        config.eos_token_id = [token for token in ends if token is not None]

    def scale_frequencies(self, model: Any) -> None:
        if _FACTORS in self._tensors:
            rotary, divisors = model.base_model.rotary_emb, self._tensors[_FACTORS].data.copy()
            rotary.inv_freq = rotary.inv_freq / torch.from_numpy(divisors)

    def describe(self) -> dict[str, Any]:
        """Of the type that holds the most weights."""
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
