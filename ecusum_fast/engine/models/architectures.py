"""Which architectures the native forward pass runs, and where each keeps its weights."""

from collections.abc import Callable
from typing import Any

import torch

from ecusum_fast.engine.models.blocks import FeedForward, Layer, Network, SelfAttention
from ecusum_fast.engine.models.checkpoint import copy_out, page_releaser
from ecusum_fast.engine.models.families import FAMILIES, family_of
from ecusum_fast.engine.models.hybrids import centred_norm, feed_forward, hybrid_layer
from ecusum_fast.engine.models.network import Shape
from ecusum_fast.engine.models.placement import Placement
from ecusum_fast.engine.models.positions import max_positions
from ecusum_fast.engine.models.quantized.deferred import Deferred
from ecusum_fast.engine.models.rounding import rounding_of
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.embedding.reference import Tables
from ecusum_fast.kernels.linear.weights import Linear
from ecusum_fast.kernels.rotary.inputs import HeadNorm

_STATIC_ROPE = ("default", "linear", "llama3", "yarn")


def _unsupported_feature(config: Any) -> str | None:
    if getattr(config, "add_cross_attention", False):
        return "cross-attention (add_cross_attention)"
    if getattr(config, "is_causal", True) is False:
        return "bidirectional attention (is_causal=false)"
    if config.model_type == "gpt2":
        known = config.activation_function in ("gelu_new", "gelu_pytorch_tanh", "gelu_fast")
        return None if known else f"the activation {config.activation_function}"
    if config.hidden_act not in ("silu", "swish"):
        return f"the activation {config.hidden_act}"
    rope = config.rope_parameters
    if rope["rope_type"] not in _STATIC_ROPE:
        return f"{rope['rope_type']} rotary scaling (rope_type)"
    if family_of(config.model_type).native == "qwen_hybrid":
        attends = "full_attention" in config.layer_types
        return None if attends else "recurrent layers alone, without attention"
    if rope.get("partial_rotary_factor", 1.0) != 1.0:
        return "partial rotary embeddings (partial_rotary_factor)"
    return None


def _windows(config: Any) -> list[int]:
    """Qwen2 sets `sliding_window` even when it is off; `layer_types` obeys `use_sliding_window`."""
    if config.model_type == "mistral":
        return [config.sliding_window or 0] * config.num_hidden_layers
    kinds = config.layer_types if config.model_type.startswith("qwen") else ()
    windows = [config.sliding_window if kind == "sliding_attention" else 0 for kind in kinds]
    return windows[: config.num_hidden_layers] or [0] * config.num_hidden_layers


def native_obstacle(config: Any) -> str | None:
    """Name what keeps a model off the native forward pass, if anything does."""
    if not family_of(config.model_type).native:
        return f"the architecture '{config.model_type}'"
    return _unsupported_feature(config.get_text_config(decoder=True))


def check_supported(config: Any) -> None:
    """Refuse by name what the native forward pass does not implement."""
    if feature := native_obstacle(config):
        raise UsageError(
            f"this model uses {feature}, which model.implementation=native does not support. "
            f"It runs {', '.join(name for name, family in FAMILIES.items() if family.native)}."
        )


def shape_of(config: Any) -> Shape:
    heads = config.num_attention_heads
    experts = family_of(config.model_type).recurrent and bool(getattr(config, "num_experts", 0))
    if experts:
        inner = config.shared_expert_intermediate_size
    else:
        inner = config.n_inner if config.model_type == "gpt2" else config.intermediate_size
    return Shape(
        hidden=config.hidden_size,
        intermediate=inner or 4 * config.hidden_size,
        heads=heads,
        kv_heads=getattr(config, "num_key_value_heads", None) or heads,
        head_dim=getattr(config, "head_dim", None) or config.hidden_size // heads,
        logits=config.vocab_size,
        max_positions=max_positions(config),
        experts=experts,
        gated=config.model_type != "gpt2",
    )


def _llama_layer(block: Any, place: Placement, window: int) -> Layer:
    attention = block.self_attn
    head_norm = None
    if hasattr(attention, "q_norm"):
        query, key = place.norm(attention.q_norm), place.norm(attention.k_norm)
        head_norm = HeadNorm(query.weight, key.weight, query.eps)
    qkv = place.linear(attention.q_proj, attention.k_proj, attention.v_proj)
    return Layer(
        mixer_norm=place.norm(block.input_layernorm),
        mixer=SelfAttention(qkv, head_norm, float(attention.scaling), window),
        output=place.linear(attention.o_proj),
        mlp_norm=place.norm(block.post_attention_layernorm),
        mlp=feed_forward(block.mlp, place),
    )


def _gpt2_layer(block: Any, place: Placement) -> Layer:
    attention = block.attn
    scale = attention.head_dim**-0.5 if attention.scale_attn_weights else 1.0
    if attention.scale_attn_by_inverse_layer_idx:
        scale /= attention.layer_idx + 1
    return Layer(
        mixer_norm=place.norm(block.ln_1),
        mixer=SelfAttention(place.linear(attention.c_attn), None, scale),
        output=place.linear(attention.c_proj),
        mlp_norm=place.norm(block.ln_2),
        mlp=FeedForward(place.linear(block.mlp.c_fc), place.linear(block.mlp.c_proj), gated=False),
    )


def _ends(
    model: Any, place: Placement, release: Callable[[Any], None], consume: bool
) -> tuple[Any, Linear]:
    """Place the embedding and the head. In a quantized model, a tied one is held only once."""
    table, head = model.get_input_embeddings().weight, model.get_output_embeddings()
    tied = head.weight is table and head.bias is None and not rounding_of(head)
    packed = any(isinstance(p, Deferred) or p.itemsize == 1 for p in model.parameters())
    embeddings: Any
    product: Any
    logits = None if tied else place.linear(head, head=True)
    release(head.parameters())
    if consume and not tied:
        head.weight = None
    if isinstance(table, Deferred):
        embeddings = product = place.product(place.packed(table), None)
    else:
        embeddings = place.dense(table)
        looks_up = tied and (packed or place.quantize) and place.kernels.name == "cpu"
        product = place.product(embeddings, None) if looks_up else None
        if hasattr(product, "look_up"):
            embeddings = product
        elif consume and embeddings.data_ptr() == table.data_ptr() and table.is_cpu:
            embeddings = copy_out(table, place.dtype, release)  # It would keep the file mapped.
    release([table])
    if consume:  # A copy that loading made in another type would lie beside every layer.
        model.get_input_embeddings().weight = head.weight = None
    return embeddings, logits or product or place.product(embeddings, None)


def build_network(model: Any, place: Placement, consume: bool = False) -> Network:
    """Read the weights of a causal language model. `consume` frees each block once it is read."""
    check_supported(model.config)
    config, head = model.config.get_text_config(decoder=True), model.get_output_embeddings()
    body = getattr(model.base_model, "language_model", model.base_model)
    if head is None:
        raise UsageError("this model has no language-model head: load it with AutoModelForCausalLM")
    layout = family_of(config.model_type).native
    release = page_releaser() if consume else lambda tensors: None

    # The two largest weights go first, while there is room for their passing copies.
    embeddings, logits = _ends(model, place, release, consume)

    blocks, layers = body.h if layout == "gpt2" else body.layers, list[Layer]()
    for index, window in enumerate(_windows(config)[: len(blocks)]):
        if layout == "llama":
            layers.append(_llama_layer(blocks[index], place, window))
        else:
            layers.append((_gpt2_layer if layout == "gpt2" else hybrid_layer)(blocks[index], place))
        release(blocks[index].parameters())
        if consume:
            blocks[index] = torch.nn.Identity()
    if layout == "gpt2":
        tables = Tables(embeddings, place.vector(body.wpe.weight), None, 1.0)
        norm = place.norm(body.ln_f)
    else:
        frequencies = body.rotary_emb.inv_freq.to(place.device, torch.float32)
        tables = Tables(embeddings, None, frequencies, float(body.rotary_emb.attention_scaling))
        norm = place.norm(body.norm) if layout == "llama" else centred_norm(body.norm, place)
    return Network(place.kernels, shape_of(config), place.dtype, tables, layers, norm, logits)
