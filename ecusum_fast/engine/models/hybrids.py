"""Where Qwen3.5 and Qwen3-Next keep their weights."""

from typing import Any

from ecusum_fast.engine.models import recurrent
from ecusum_fast.engine.models.blocks import DeltaNet, FeedForward, Layer, Mixture, SelfAttention
from ecusum_fast.engine.models.experts import Experts
from ecusum_fast.engine.models.network import Norm
from ecusum_fast.engine.models.placement import Outputs, Placement
from ecusum_fast.kernels.rotary.inputs import HeadNorm


def centred_norm(module: Any, place: Placement) -> Norm:
    """Its gains are stored less one. In 16 bits the sum would lose their digits."""
    return Norm(recurrent.in_float32(module.weight, place.device) + 1, None, module.eps)


def _attention(module: Any, place: Placement) -> SelfAttention:
    heads = module.config.num_attention_heads
    queries, gates = (
        Outputs(module.q_proj, r) for r in recurrent.by_part(heads, [module.head_dim] * 2)
    )
    query, key = centred_norm(module.q_norm, place), centred_norm(module.k_norm, place)
    return SelfAttention(
        qkv=place.linear(queries, module.k_proj, module.v_proj),
        gate=place.linear(gates),
        head_norm=HeadNorm(query.weight, key.weight, query.eps),
        scale=float(module.scaling),
    )


def _delta_net(module: Any, place: Placement) -> DeltaNet:
    return DeltaNet(
        project=place.linear(*recurrent.delta_projections(module)),
        taps=recurrent.filter_of(module.conv1d, module.activation, place.device),
        rule=recurrent.delta_rule(module, place.device),
        norm=place.norm(module.norm),
    )


def feed_forward(module: Any, place: Placement) -> FeedForward:
    return FeedForward(
        place.linear(module.gate_proj, module.up_proj), place.linear(module.down_proj)
    )


def _mixture(module: Any, place: Placement) -> Mixture:
    return Mixture(
        router=place.product(place.dense(module.gate.weight).clone(), None),
        top_k=module.gate.top_k,
        normalised=getattr(module.gate, "norm_topk_prob", True),
        experts=Experts.of(module.experts).placed(place),
        shared=feed_forward(module.shared_expert, place),
        shared_gate=place.linear(module.shared_expert_gate),
    )


def hybrid_layer(block: Any, place: Placement) -> Layer:
    is_recurrent = hasattr(block, "linear_attn")
    mixer = block.linear_attn if is_recurrent else block.self_attn
    return Layer(
        mixer_norm=centred_norm(block.input_layernorm, place),
        mixer=_delta_net(mixer, place) if is_recurrent else _attention(mixer, place),
        output=place.linear(mixer.out_proj if is_recurrent else mixer.o_proj),
        mlp_norm=centred_norm(block.post_attention_layernorm, place),
        mlp=(_mixture if hasattr(block.mlp, "experts") else feed_forward)(block.mlp, place),
    )
