"""transformers' modules around our products and our attention, with `Network`'s interface."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ecusum_fast.engine.models.checkpoint import copy_out, page_releaser
from ecusum_fast.engine.models.families import FAMILIES, family_of
from ecusum_fast.engine.models.general import attention
from ecusum_fast.engine.models.general.attention import Step, refusal
from ecusum_fast.engine.models.general.modules import replace_modules
from ecusum_fast.engine.models.general.reference import sharing_weights
from ecusum_fast.engine.models.general.shortcuts import OnArrays, shortcut
from ecusum_fast.engine.models.general.stand_ins import GroupedExperts, StandIn
from ecusum_fast.engine.models.general.trial import Findings, try_model
from ecusum_fast.engine.models.network import Attention, Carry, ExpertProduct, PackedTokens, Shape
from ecusum_fast.engine.models.placement import Placement, dense_weight, is_projection
from ecusum_fast.engine.models.positions import fix_frequencies, max_positions
from ecusum_fast.engine.models.quantized.deferred import Deferred
from ecusum_fast.engine.models.text_model import OTHER_SENSES
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.linear.weights import Table

_ATTENTION_ONLY = {"full_attention", "sliding_attention", "attention"}


@dataclass(frozen=True)
class GeneralNetwork:
    kernels: Kernels
    shape: Shape  # with the heads of the first layer
    dtype: torch.dtype
    device: torch.device
    attentions: Sequence[Attention]
    capturable: bool
    model: Any
    carries: Sequence[Carry] = ()
    expert_products: Sequence[ExpertProduct] = ()

    def forward(self, tokens: PackedTokens, caches: Sequence[LayerCache]) -> torch.Tensor:
        """See `Network.forward`."""
        layers, memories = zip(self.attentions, caches, strict=True), iter(tokens.memories)
        dtype = self.kernels.activation_dtype(self.dtype)
        step = Step(tokens, self.kernels, dtype, lambda *_: next(layers), lambda _: next(memories))
        with torch.inference_mode():
            return attention.run(self.model, step).to(dtype)


def check_general(config: Any, loaded: bool = False) -> None:
    """Refuse what a config gives away, before any weight is read."""
    from transformers import MODEL_FOR_CAUSAL_LM_MAPPING

    text, known = config.get_text_config(decoder=True), type(config) in MODEL_FOR_CAUSAL_LM_MAPPING
    if not (known or loaded or getattr(config, "auto_map", None)):
        raise UsageError(f"the architecture '{config.model_type}' is no causal language model")
    if family_of(text.model_type).recurrent:
        return
    if others := sorted(set(getattr(text, "layer_types", None) or ()) - _ATTENTION_ONLY):
        error = refusal(f"layers of type {', '.join(others)} ({config.model_type})")
        if {"linear_attention", "conv", "hybrid"}.isdisjoint(others):
            raise error
        kinds = ", ".join(sorted(name for name, family in FAMILIES.items() if family.recurrent))
        raise UsageError(f"{error}. Recurrent layers have kernels only in these types: {kinds}.")
    if known and getattr(MODEL_FOR_CAUSAL_LM_MAPPING[type(config)], "_is_stateful", False):
        raise refusal(f"recurrent or linear-attention layers ({config.model_type})")
    if getattr(text, "add_cross_attention", False):
        raise refusal("cross-attention (add_cross_attention)")


class _Product(torch.nn.Module):
    """Stands in for a projection. Its `weight` tells a shape and a type, and holds no values."""

    def __init__(self, product: Callable[[Any], Any], weight: torch.Tensor) -> None:
        super().__init__()
        self.product, self.weight = product, weight

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        rows = x.reshape(-1, x.shape[-1]).to(self.weight.dtype)
        return self.product(rows).view(*x.shape[:-1], len(self.weight))


@dataclass(frozen=True)
class _Table:
    """Stands in for the packed or tied weight of an embedding, whose module may do more."""

    table: Table
    shape: torch.Size
    dtype: torch.dtype

    @property
    def device(self) -> torch.device:
        return self.table.device

    @classmethod
    def __torch_function__(cls, func: Any, _types: Any, args: Any = (), _kwargs: Any = None) -> Any:
        if func is not torch.nn.functional.embedding:
            return NotImplemented
        ids, weight, *_ = args
        return weight.table.look_up(ids.flatten()).unflatten(0, ids.shape)


class Expanding(torch.nn.Module):
    """A projection in float32, from whatever `weight` makes of its module at each call."""

    def __init__(self, source: Any, weight: Callable[[Any], Any] = dense_weight) -> None:
        super().__init__()
        self.sources, self.expand = [source], weight  # In a list, it is no child.
        self.weight = torch.empty(0, device=source.weight.device)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        (source,) = self.sources
        with torch._C.DisableTorchFunction():  # `InFloat32` would undo the weight's own rounding.
            weight = self.expand(source)
        return torch.nn.functional.linear(x, weight.to(x), source.bias)


def _drop_other_senses(model: Any, found: Findings) -> None:
    for parent in (model, *model.children()):
        for name, child in list(parent.named_children()):
            if OTHER_SENSES.search(name) and child not in found.called:
                setattr(parent, name, torch.nn.Identity())


def kept_in_float32(model: Any) -> list[Any]:
    """Return the weights that transformers never narrows, such as a router's. The head is ours."""
    patterns = getattr(model, "_keep_in_fp32_modules_strict", None) or ()
    ends = model.get_input_embeddings().weight, model.get_output_embeddings().weight
    return [
        weight
        for name, weight in model.named_parameters()
        if any(re.search(pattern.replace("*", ".*"), name) for pattern in patterns)
        and weight.is_floating_point()
        and not any(weight is end for end in ends)
    ]


def _place(model: Any, found: Findings, place: Placement, consume: bool) -> None:
    release = page_releaser() if consume else lambda tensors: None
    head, dtype = model.get_output_embeddings(), place.kernels.activation_dtype(place.dtype)
    tokens = model.get_input_embeddings().weight
    nothing = torch.full((), torch.nan, dtype=dtype, device=place.device)

    in_float32 = set(map(id, kept_in_float32(model)))
    staying = found.read_directly | in_float32  # ids of the weights that stay in their modules
    on_cpu = place.kernels.name == "cpu"
    tied: list[Any] = []  # the head's product, if the embedding can look its rows up there

    def source(module: Any) -> Any:
        if isinstance(module, Expanding):
            return module.sources[0]
        placeable = is_projection(module) and id(module.weight) not in staying
        return module if placeable else None

    def placed(module: Any) -> Any:
        new: Any
        if isinstance(module, StandIn):
            weights = [w for source in vars(module).get("sources", ()) for w in source.parameters()]
            module.place(place)
            release(weights)
            return None
        if (stored := source(module)) is None:
            direct = any(id(weight) in staying for weight in module.parameters())
            new = shortcut(module, place, source) if on_cpu and not direct else None
        else:
            is_conv = type(stored).__name__ == "Conv1D"
            shape = (
                stored.weight.shape[::-1] if is_conv else (stored.out_features, stored.in_features)
            )
            product, weight = place.linear(stored, head=module is head), nothing.expand(shape)
            new = (OnArrays if on_cpu and module is not head else _Product)(product, weight)
            new._forward_pre_hooks = module._forward_pre_hooks
            if stored.weight is tokens and hasattr(product, "look_up"):
                tied.append(product)
        if new is not None:
            release((stored or module).parameters())
        return new

    replace_modules(model, placed)
    moved: dict[int, Any] = {}
    for module in model.modules():
        table = isinstance(module, torch.nn.Embedding)
        for name, weight in list(module.named_parameters(recurse=False)):
            # A CPU keeps its tables narrow, and widens the rows that it looks up.
            narrow = table and id(weight) not in found.read_directly
            shared = tied and weight is tokens
            if narrow and (shared or isinstance(weight, Deferred)):
                product: Any = tied[0] if shared else place.product(place.packed(weight), None)
                release([weight])
                delattr(module, name)
                setattr(module, name, _Table(product, weight.shape, place.dtype))
                continue
            if id(weight) not in moved:
                copy = weight.expanded() if isinstance(weight, Deferred) else weight.detach()
                if id(weight) in in_float32:
                    copy = copy.to(place.device, torch.float32, copy=True)
                elif consume and narrow and place.device.type == "cpu":
                    copy = copy_out(copy, place.dtype, release)
                else:
                    copy = copy.to(place.device, place.dtype, copy=True)
                value = copy if narrow or id(weight) in in_float32 else copy.to(dtype)
                moved[id(weight)] = weight, torch.nn.Parameter(value, requires_grad=False)
                release([weight])
            setattr(module, name, moved[id(weight)][1])
        if table and dtype != place.dtype:
            module.register_forward_hook(lambda _module, _inputs, rows: rows.to(dtype))
        for name, buffer in list(module.named_buffers(recurse=False)):
            wide = buffer.is_floating_point() and (
                buffer.ndim > 1 or buffer.itemsize < dtype.itemsize
            )
            setattr(module, name, buffer.to(place.device, dtype if wide else None, copy=True))


def build_general(
    model: Any, place: Placement, consume: bool = False, long_rope: bool = False
) -> GeneralNetwork:
    """Without `consume`, the model stays as it is."""
    model = model if consume else sharing_weights(model)
    fix_frequencies(model, long_rope)
    text = model.config.get_text_config(decoder=True)
    if getattr(text, "use_bidirectional_attention", None) == "vision":
        text.use_bidirectional_attention = None  # Only an image's tokens would see later ones.
    replace_modules(
        model, lambda m: Expanding(m) if is_projection(m) and m.weight.itemsize == 1 else None
    )
    if model.get_output_embeddings() is None:
        raise refusal("no language-model head")
    model.get_output_embeddings().register_forward_pre_hook(attention.sampled_rows)
    for weight in model.parameters():
        if isinstance(weight, Deferred):
            weight.hold()
    found = try_model(model)
    _drop_other_senses(model, found)
    grouped = [module for module in model.modules() if isinstance(module, GroupedExperts)]
    # Experts in a layout of their own stay with transformers, which chooses them on the host.
    looped = [name for name, weight in model.named_parameters() if weight.ndim > 2]
    capturable = not (found.waits or looped)
    found.called.clear()  # It would keep each projection's weights beside their copy.
    if place.quantize and any("expert" in name or "moe" in name for name in looped):
        raise UsageError(f"precision=nf4 cannot quantize this model's experts, such as {looped[0]}")
    _place(model, found, place, consume)
    products = [product for module in grouped for product in module.experts.products]

    config, first = model.config.get_text_config(decoder=True), found.attentions[0]
    inner = getattr(config, "intermediate_size", None)
    shape = Shape(
        hidden=config.hidden_size,
        intermediate=inner if isinstance(inner, int) else 4 * config.hidden_size,
        heads=first.heads,
        kv_heads=first.kv_heads,
        head_dim=first.head_dim,
        logits=found.logits,
        max_positions=max_positions(config, long_rope),
        experts=bool(looped or grouped),
    )
    basics = place.kernels, shape, place.dtype, place.device, found.attentions
    return GeneralNetwork(*basics, capturable, model, found.carries, products)
