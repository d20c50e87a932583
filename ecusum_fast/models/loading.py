"""Load a model by name, or adopt one that the caller has loaded."""

import copy
import logging
from dataclasses import dataclass, replace
from typing import Any

import torch

from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.support.bnb import import_bitsandbytes
from ecusum_fast.models import hardware, hub
from ecusum_fast.models.architectures import build_network, check_supported, shape_of
from ecusum_fast.models.checkpoint import stored_dtype
from ecusum_fast.models.network import Network
from ecusum_fast.models.placement import Placement
from ecusum_fast.models.vocabulary import Vocabulary
from ecusum_fast.settings import DecoderSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class LoadedModel:
    network: Network
    vocabulary: Vocabulary
    precision: str  # never "auto"
    quantization: dict[str, Any] | None = None


def _is_quantized(config: Any) -> bool:
    return getattr(config, "quantization_config", None) is not None


def _count_weights(config: Any) -> tuple[int, int]:
    """All of them, and those that NF4 leaves dense."""
    from transformers import AutoModelForCausalLM

    with torch.device("meta"):
        skeleton = AutoModelForCausalLM.from_config(copy.deepcopy(config))
    ends = {skeleton.get_input_embeddings().weight, skeleton.get_output_embeddings().weight}
    return skeleton.num_parameters(), sum(weight.numel() for weight in ends)


def _expand_if_room(config: Any, place: Placement, kv_tokens: int | None) -> Placement:
    """Past a few rows, bitsandbytes expands NF4 weights again at every step. So do it once.

    The 16-bit weights may take half of the memory that is free beside a pool of a set size.
    """
    shape = shape_of(config)
    cached = 2 * config.num_hidden_layers * shape.kv_heads * shape.head_dim * (kv_tokens or 0)
    needed = (2 * _count_weights(config)[0] + cached) * place.dtype.itemsize
    if needed > hardware.free_memory(place.device):
        logger.info("Too little memory to expand the NF4 weights: large batches will be slower")
        return place
    logger.info("Expanding the NF4 weights, for speed. model.dequantize=false keeps them packed.")
    return replace(place, dequantize=True)


def _check_memory(config: Any, place: Placement) -> None:
    total, dense = _count_weights(config)
    needed = total * place.dtype.itemsize
    if (place.quantize or _is_quantized(config)) and not place.dequantize:
        needed = dense * place.dtype.itemsize + (total - dense) * 9 // 16
    if needed > (free := hardware.free_memory(place.device)):
        raise UsageError(
            f"too little memory: the weights need {needed / 1e9:.1f} GB and {place.device} has "
            f"{free / 1e9:.1f} GB free. Use a smaller model or precision, such as precision=nf4."
        )


def _read_weights(settings: DecoderSettings, config: Any, place: Placement) -> Any:
    """Mapped as they are stored: `build_network` converts and moves a layer at a time."""
    from transformers import AutoModelForCausalLM

    _check_memory(config, place)
    if _is_quantized(config):
        import_bitsandbytes()
    with hub.reading(settings.model, "weights") as arguments:
        source = hub.locate(settings.model), settings.model.revision
        stored = None if _is_quantized(config) else stored_dtype(*source)
        model, report = AutoModelForCausalLM.from_pretrained(
            **arguments, dtype=stored or place.dtype, output_loading_info=True
        )
    if missing := sorted(report["missing_keys"]):
        raise UsageError(
            f"'{settings.model.path}' lacks {len(missing)} weights, such as {missing[0]}"
        )
    return model


def load_model(settings: DecoderSettings, model: Any = None, tokenizer: Any = None) -> LoadedModel:
    """A caller's `model` is only read. Under `auto` it keeps its device and its type."""
    adopted = model is not None
    config = model.config if adopted else hub.load_config(settings.model)
    check_supported(config)
    if tokenizer is None:
        tokenizer = hub.load_tokenizer(settings.model)
    elif not hub.round_trips(tokenizer):
        logger.warning("the tokenizer does not give back the text that it encodes")

    stays = adopted and settings.device == "auto" and settings.backend != "cpu"
    device = hardware.choose_device(
        str(model.device) if stays else settings.device, settings.backend
    )
    backend = hardware.choose_backend(settings.backend, device)
    dtype = hardware.choose_dtype(settings.precision, device, backend, config.model_type)
    if adopted and settings.precision not in hardware.DTYPES:
        dtype = model.dtype if model.dtype in hardware.DTYPES.values() else torch.float32
    quantize = settings.precision == "nf4"
    names = {dtype: name for name, dtype in hardware.DTYPES.items()}
    precision = "nf4" if quantize or _is_quantized(config) else names[dtype]
    logger.info(
        "Loading %s on %s (%s), with the %s back end, in %s",
        settings.model.path,
        device,
        hardware.describe_device(device),
        backend,
        precision,
    )
    expand = settings.model.dequantize
    place = Placement(load_kernels(backend), device, dtype, quantize, bool(expand))
    if precision == "nf4" and expand is None and device.type == "cuda":
        place = _expand_if_room(config, place, settings.engine.kv_tokens)

    model = model if adopted else _read_weights(settings, config, place)
    configs = config, getattr(model, "generation_config", None)
    return LoadedModel(
        network=build_network(model, place, consume=not adopted),
        vocabulary=Vocabulary(tokenizer, config.vocab_size, configs),
        precision=precision,
        quantization=place.quantization,
    )
