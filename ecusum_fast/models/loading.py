"""Load a model by name, or adopt one that the caller has loaded."""

import logging
from dataclasses import dataclass
from typing import Any

import torch

from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.support.bnb import import_bitsandbytes
from ecusum_fast.models import hardware, hub
from ecusum_fast.models.architectures import build_network, check_supported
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


def _is_quantized(config: Any) -> bool:
    return getattr(config, "quantization_config", None) is not None


def _check_memory(config: Any, place: Placement) -> None:
    from transformers import AutoModelForCausalLM

    with torch.device("meta"):
        skeleton = AutoModelForCausalLM.from_config(config)
    total, dense = skeleton.num_parameters(), skeleton.get_input_embeddings().weight.numel()
    needed = total * place.dtype.itemsize
    if (place.quantize or _is_quantized(config)) and not place.dequantize:
        needed = dense * place.dtype.itemsize + (total - dense) * 9 // 16
    if needed > (free := hardware.free_memory(place.device)):
        raise UsageError(
            f"too little memory: the weights need {needed / 1e9:.1f} GB and {place.device} has "
            f"{free / 1e9:.1f} GB free. Use a smaller model or precision, such as precision=nf4."
        )


def _read_weights(settings: DecoderSettings, config: Any, place: Placement) -> Any:
    """Onto the CPU: `build_network` moves and quantizes a layer at a time."""
    from transformers import AutoModelForCausalLM

    _check_memory(config, place)
    if _is_quantized(config):
        import_bitsandbytes()
    with hub.reading(settings.model, "weights") as arguments:
        model, report = AutoModelForCausalLM.from_pretrained(
            **arguments, dtype=place.dtype, output_loading_info=True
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
    place = Placement(load_kernels(backend), device, dtype, quantize, settings.model.dequantize)

    model = model if adopted else _read_weights(settings, config, place)
    configs = config, getattr(model, "generation_config", None)
    names = {dtype: name for name, dtype in hardware.DTYPES.items()}
    return LoadedModel(
        network=build_network(model, place, consume=not adopted),
        vocabulary=Vocabulary(tokenizer, config.vocab_size, configs),
        precision="nf4" if quantize or _is_quantized(config) else names[dtype],
    )
