"""Have transformers name and arrange a GGUF file's tensors, without letting it expand them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

_METHOD = "ecusum_gguf"


@contextmanager
def outline_file(fields: Mapping[str, Any], tensors: Iterable[Any]) -> Iterator[Path]:
    """Yield a temporary GGUF file with these tensors, and a reader's fields less its vocabulary.

    transformers knows only the first part of a split file, and takes seconds to parse a vocabulary.
    """
    import gguf

    architecture = fields["general.architecture"].contents()
    with TemporaryDirectory() as folder:
        writer = gguf.GGUFWriter(path := Path(folder, "outline.gguf"), architecture)
        for name, field in fields.items():
            is_vocabulary = name.startswith("tokenizer.") and len(field.types) > 1
            if not (is_vocabulary or name.startswith(("GGUF.", "split.", "general.a"))):
                writer.add_key_value(name, field.contents(), *field.types[:2])
        if "tokenizer.ggml.tokens" in fields and f"{architecture}.vocab_size" not in fields:
            writer.add_vocab_size(len(fields["tokenizer.ggml.tokens"].data))
        for tensor in tensors:
            writer.add_tensor(tensor.name, tensor.data, raw_dtype=tensor.tensor_type)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
        writer.close()
        yield path


@cache
def _register() -> None:
    from transformers.integrations.gguf.utils import add_gguf_load_ops, get_gguf_conversion_mapping
    from transformers.quantizers import HfQuantizer, register_quantizer

    @register_quantizer(_METHOD)
    class Conversion(HfQuantizer):
        """It only converts. transformers' own GGUF quantizer would also fetch kernels."""

        is_trainable = False

        def is_serializable(self) -> bool:
            return False

        def get_new_dtype(self, *_: Any) -> None:
            return None

        def update_weight_conversions(self, _: Any, *__: Any) -> Any:
            given = self.quantization_config
            mapping = get_gguf_conversion_mapping(given.header.architecture, given.model_config)
            return add_gguf_load_ops(mapping, {}, given.header, given.dtype)


def conversion_config(architecture: str, tensors: Iterable[Any], config: Any, dtype: Any) -> Any:
    """Return a `quantization_config` under which a state with GGUF's names loads, as floats."""
    from transformers.integrations.gguf.reader import GgufHeader, TensorInfo
    from transformers.utils.quantization_config import QuantizationConfigMixin

    _register()
    infos = (TensorInfo(tensor.name, tuple(tensor.shape[::-1]), 0, 0, 0) for tensor in tensors)
    settings = QuantizationConfigMixin(_METHOD)
    settings.header = GgufHeader("", architecture, tuple(infos), 0)
    settings.model_config, settings.dtype = config, dtype
    return settings
