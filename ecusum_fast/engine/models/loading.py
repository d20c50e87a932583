"""Load a model by name, or adopt one that the caller has loaded."""

import copy
import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch

from ecusum_fast.engine.models import hardware, hub
from ecusum_fast.engine.models.adapter import merge_adapter
from ecusum_fast.engine.models.architectures import build_network, check_supported, native_obstacle
from ecusum_fast.engine.models.general.network import build_general, check_general
from ecusum_fast.engine.models.network import AnyNetwork
from ecusum_fast.engine.models.placement import Placement
from ecusum_fast.engine.models.positions import check_long_rope
from ecusum_fast.engine.models.quantized.bnb import bnb_kind
from ecusum_fast.engine.models.quantized.deferred import Stored
from ecusum_fast.engine.models.source import (
    Source,
    plain_config,
    quantization_config,
    require_whole,
)
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.linear.weights import Linear, Product
from ecusum_fast.settings import DecoderSettings, ModelSettings
from ecusum_fast.tasks.vocabulary import Vocabulary

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class LoadedModel:
    network: AnyNetwork
    vocabulary: Vocabulary
    precision: str  # never "auto"
    quantization: dict[str, Any] | None = None
    implementation: str = "native"
    adapter: str | None = None
    weight_bytes: int | None = None  # an estimate, for a model that was loaded by name
    products: Sequence[Linear] = ()
    product: Product = "auto"
    # It gives a transformers model of the same config, with the weights of a state dict.
    architecture: Callable[[Mapping[str, torch.Tensor]], Any] | None = None
    latent_bytes: int | None = None  # of cache for a token, if it were kept in its latent form


class _Counts(NamedTuple):
    """Of a model's weights."""

    total: int
    ends: int  # the embedding and the head
    experts: int


def _count_weights(config: Any, trusted: bool) -> _Counts:
    from transformers import AutoModelForCausalLM

    with torch.device("meta"):
        skeleton = AutoModelForCausalLM.from_config(
            copy.deepcopy(config), trust_remote_code=trusted
        )
    ends = {skeleton.get_input_embeddings().weight, skeleton.get_output_embeddings().weight}
    experts = sum(weight.numel() for weight in skeleton.parameters() if weight.ndim > 2)
    return _Counts(skeleton.num_parameters(), sum(weight.numel() for weight in ends), experts)


def _weight_bytes(counts: _Counts, place: Placement, source: Source, kept: list[Stored]) -> int:
    """A 4-bit weight takes its share of a scale too."""
    packed, size = sum(math.prod(s.shape) for s in kept), float(sum(s.nbytes for s in kept))
    if source.format == "mxfp4":
        packed = counts.experts
        size = packed * (4.5 if place.kernels.name == "cpu" else 4.25) / 8
    elif (place.quantize or source.stays_packed) and not place.expands:
        packed = counts.total - counts.ends - counts.experts * source.stays_packed
        size = packed * 4.5 / 8
    return max(0, counts.total - packed) * place.dtype.itemsize + int(size)


def _check_memory(needed: int, place: Placement, source: Source) -> None:
    if needed <= (free := hardware.free_memory(place.device)):
        return
    hint = "Use a smaller model, a quantized checkpoint or precision=nf4."
    if place.expands and (source.format or place.quantize):
        hint = "They are to be expanded: model.expand=auto keeps them packed."
    elif source.format:
        hint = "An adapter is merged into expanded weights." if source.adapter else ""
    raise UsageError(
        f"too little memory: the weights need {needed / 1e9:.1f} GB and {place.device} has "
        f"{free / 1e9:.1f} GB free. {hint}".strip()
    )


def _measure(source: Source, place: Placement, trusted: bool) -> tuple[int, list[Stored]]:
    """Return the size of the weights, and those that stay packed."""
    kept = [] if place.expands else source.packable()
    return _weight_bytes(_count_weights(source.config, trusted), place, source, kept), kept


def weights_need(settings: DecoderSettings) -> tuple[torch.device, int]:
    """Return where a model's weights would go, and their size, without reading any."""
    source = Source(settings.model)
    place = _placement(settings, None, source.config, source.format)
    return place.device, _measure(source, place, settings.model.trust_remote_code)[0]


def _read_weights(source: Source, place: Placement, trusted: bool) -> tuple[Any, int]:
    """Return the weights and their size. Expanded ones go straight to a GPU, to spare the host."""
    size, kept = _measure(source, place, trusted)
    _check_memory(size, place, source)
    direct = place.device.type == "cuda" and not place.quantize
    return source.model(place.dtype, place.device if direct else None, bool(kept)), size


def _say_what_was_expanded(quantization: dict[str, Any], source: Source | None) -> None:
    if source and source.adapter and quantization["expanded"]:
        logger.info("The weights were expanded, so that the adapter could be merged into them")
    elif quantization["expanded"] or "expanded_share" in quantization:
        logger.warning(
            "%.3g%% of the %s weights were expanded, since no kernel reads them as they are stored",
            100 * quantization.get("expanded_share", 1),
            quantization["format"],
        )


def _implementation(settings: ModelSettings, config: Any, loaded: bool) -> str:
    check_long_rope(config.get_text_config(decoder=True), settings.long_rope)
    wanted = settings.implementation
    if wanted == "native" or (wanted == "auto" and native_obstacle(config) is None):
        check_supported(config)
        return "native"
    check_general(config, loaded)
    return "transformers"


def _adopted_format(model: Any, settings: ModelSettings) -> str | None:
    """Of a caller's quantized models, only bitsandbytes' keep their weights in a known form."""
    if any(hasattr(module, "base_layer") for module in model.modules()):
        raise UsageError("this model's adapter is not merged: pass its merge_and_unload() instead")
    values = quantization_config(model.config)
    kind = values and bnb_kind(values)
    if values and (not kind or settings.adapter):
        raise UsageError(
            f"this model was loaded with {values.get('quant_method')} quantization. "
            "Give its folder or its name instead."
        )
    return kind or None


def _placement(settings: DecoderSettings, model: Any, config: Any, stored: str | None) -> Placement:
    """`model` is a caller's, if there is one. `stored` is the format of quantized weights."""
    stays = model is not None and settings.device == "auto" and settings.backend != "cpu"
    device = hardware.choose_device(
        str(model.device) if stays else settings.device, settings.backend
    )
    backend = hardware.choose_backend(settings.backend, device)
    stated = config.dtype or config.get_text_config().dtype
    dtype = hardware.choose_dtype(settings.precision, device, backend, config.model_type, stated)
    if settings.precision not in hardware.DTYPES:
        if model is not None:
            dtype = model.dtype if model.dtype in hardware.DTYPES.values() else torch.float32
        elif stored in ("awq", "gptq", "gguf") and (device.type, dtype) == ("cpu", torch.bfloat16):
            dtype = torch.float16  # Their scales are FP16, so BF16 would round each weight again.
    if settings.precision == "nf4" and stored not in (None, "nf4"):
        raise UsageError(
            f"precision=nf4 cannot apply to weights that are stored in {stored}. Leave it out, or "
            "give the unquantized model."
        )
    quantize = settings.precision == "nf4" and stored is None
    kernels = load_kernels(backend, settings.model.product)
    return Placement(
        kernels, device, dtype, quantize, settings.model.expand is True, model is not None
    )


def _from_state(kind: Any, config: Any, state: Mapping[str, torch.Tensor]) -> Any:
    """Return a model of that class and config with those weights, which must be all of its own."""
    floats = Counter(
        t.dtype for t in state.values() if torch.is_tensor(t) and t.is_floating_point()
    )
    if not floats:
        raise UsageError("the state dict holds no weights")
    options = {"dtype": floats.most_common(1)[0][0], "ignore_mismatched_sizes": True}
    model, report = kind.from_pretrained(
        None, config=config, state_dict=dict(state), output_loading_info=True, **options
    )
    for name, given, wanted in sorted(report["mismatched_keys"]):
        raise UsageError(f"the state dict's {name} has the shape {[*given]}, not {[*wanted]}")
    require_whole(report, config, "the state dict")
    return model


def _latent_bytes(config: Any, dtype: torch.dtype) -> int | None:
    if not (rank := getattr(config, "kv_lora_rank", None)):
        return None
    return config.num_hidden_layers * (rank + config.qk_rope_head_dim) * dtype.itemsize


def load_model(settings: DecoderSettings, model: Any = None, tokenizer: Any = None) -> LoadedModel:
    """A caller's `model` is only read. Under `auto` it keeps its device and its type."""
    source = Source(settings.model) if model is None else None
    config = source.config if source else model.config
    stored = source.format if source else _adopted_format(model, settings.model)
    implementation = _implementation(settings.model, config, loaded=source is None)
    if tokenizer is None:
        tokenizer = source.tokenizer() if source else hub.load_tokenizer(settings.model)
    elif not hub.round_trips(tokenizer):
        logger.warning("the tokenizer does not give back the text that it encodes")

    place = _placement(settings, model, config, stored)
    names = {dtype: name for name, dtype in hardware.DTYPES.items()}
    precision = "nf4" if place.quantize or stored == "nf4" else names[place.dtype]
    logger.info(
        "Loading %s on %s (%s), with the %s back end, in %s%s",
        settings.model.path,
        place.device,
        hardware.describe_device(place.device),
        place.kernels.name,
        precision,
        f" from {stored}" if stored not in (None, precision) else "",
    )
    adapter = source.adapter if source else settings.model.adapter
    adapter = None if adapter == "none" else adapter
    size = None
    if source:
        model, size = _read_weights(source, place, settings.model.trust_remote_code)
    elif adapter:
        model = merge_adapter(copy.deepcopy(model), adapter)

    text = config.get_text_config(decoder=True)
    configs = config, text, getattr(model, "generation_config", None)
    owned = bool(source or adapter)
    architecture = partial(_from_state, type(model), plain_config(model.config))
    network: AnyNetwork
    if implementation == "native":
        network = build_network(model, place, consume=owned)
    else:
        network = build_general(model, place, owned, settings.model.long_rope)
    vocabulary = Vocabulary(tokenizer, network.shape.logits, configs, network.shape.max_positions)
    if source and source.gguf:  # Its header may state only the EOS of plain text.
        vocabulary.eos_ids |= vocabulary.turn_ends()
    quantization = (source and source.quantization) or place.quantization
    if unrounded := (quantization or {}).get("unrounded_activations"):
        logger.warning(
            "this checkpoint also rounds activations (%s), and runs here on its weights alone",
            unrounded,
        )
    if quantization and quantization["bits"] < 16 and not place.expands:
        _say_what_was_expanded(quantization, source)
    shape = replace(network.shape, narrowing=place.narrowing)
    network = replace(network, shape=shape)  # type: ignore[type-var]
    facts = precision, quantization, implementation, adapter, size, place.products
    latent = _latent_bytes(text, place.dtype)
    return LoadedModel(network, vocabulary, *facts, settings.model.product, architecture, latent)
