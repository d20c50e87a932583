"""Where Qwen3.5 and Qwen3-Next keep their weights."""

from typing import Any

from ecusum_fast.kernels.rotary.inputs import HeadNorm
from ecusum_fast.models.experts import Experts
from ecusum_fast.models.hybrid.network import Block, DeltaNet, FeedForward, GatedAttention, Mixture
from ecusum_fast.models.network import Norm
from ecusum_fast.models.placement import Outputs, Placement
from ecusum_fast.models.recurrent import (
    by_part,
    delta_projections,
    delta_rule,
    filter_of,
    in_float32,
)

HYBRIDS = "qwen3_5", "qwen3_5_text", "qwen3_5_moe", "qwen3_5_moe_text", "qwen3_next"


def centred_norm(module: Any, place: Placement) -> Norm:
    """Its gains are stored less one. In 16 bits the sum would lose their digits."""
    return Norm(in_float32(module.weight, place.device) + 1, None, module.eps)


def _attention(module: Any, place: Placement) -> GatedAttention:
    heads = module.config.num_attention_heads
    queries, gates = (Outputs(module.q_proj, r) for r in by_part(heads, [module.head_dim] * 2))
    query, key = centred_norm(module.q_norm, place), centred_norm(module.k_norm, place)
    return GatedAttention(
        qkv=place.linear(queries, module.k_proj, module.v_proj),
        gate=place.linear(gates),
        head_norm=HeadNorm(query.weight, key.weight, query.eps),
        scale=float(module.scaling),
    )


def _delta_net(module: Any, place: Placement) -> DeltaNet:
    return DeltaNet(
        project=place.linear(*delta_projections(module)),
        taps=filter_of(module.conv1d, module.activation, place.device),
        rule=delta_rule(module, place.device),
        norm=place.norm(module.norm),
    )


def _feed_forward(module: Any, place: Placement) -> FeedForward:
    return FeedForward(
        place.linear(module.gate_proj, module.up_proj), place.linear(module.down_proj)
    )


def _mixture(module: Any, place: Placement) -> Mixture:
    return Mixture(
        router=place.product(place.dense(module.gate.weight).clone(), None),
        top_k=module.gate.top_k,
        normalised=getattr(module.gate, "norm_topk_prob", True),
        experts=Experts.of(module.experts).placed(place),
        shared=_feed_forward(module.shared_expert, place),
        shared_gate=place.linear(module.shared_expert_gate),
    )


def hybrid_block(block: Any, place: Placement) -> Block:
    recurrent = hasattr(block, "linear_attn")
    mixer = block.linear_attn if recurrent else block.self_attn
    return Block(
        mixer_norm=centred_norm(block.input_layernorm, place),
        mixer=_delta_net(mixer, place) if recurrent else _attention(mixer, place),
        output=place.linear(mixer.out_proj if recurrent else mixer.o_proj),
        mlp_norm=centred_norm(block.post_attention_layernorm, place),
        mlp=(_mixture if hasattr(block.mlp, "experts") else _feed_forward)(block.mlp, place),
    )
