"""Build a small random model of any type, and hold the engine to transformers' own output.

As a script it tries every causal type that transformers lists, or those named, and counts them.
"""

import sys
import warnings
from collections import Counter
from unittest import mock

import numpy as np
import torch
import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from ecusum_fast import Decoder, UsageError
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.engine.paging.scheduler import Scheduler
from ecusum_fast.policies import Action, Policy
from tests.helpers import preempt_at_least_once, random_prompts

WINDOW = 12
_SIZES = {
    64: "hidden_size d_model n_embd embedding_size word_embed_proj_dim emb_dim embed_dim",
    96: "intermediate_size ffn_dim n_inner d_ff dff decoder_ffn_dim encoder_ffn_dim "
    "ffn_hidden_size intermediate_size_mlp "
    "dense_intermediate_size d_inner prefix_dense_intermediate_size",
    32: "moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size "
    "q_lora_rank kv_lora_rank expert_ffn_hidden_size "
    "moe_shared_expert_intermediate_size global_head_dim",
    128: "mamba_d_ssm",
    16: "head_dim kv_channels attention_head_dim hidden_size_per_layer_input d_head "
    "linear_key_head_dim linear_value_head_dim mamba_d_state ssm_state_size mamba_chunk_size "
    "chunk_size mamba_d_head mamba_head_dim",
    8: "qk_rope_head_dim qk_nope_head_dim rotary_dim laurel_rank v_head_dim mamba_n_heads "
    "mamba_num_heads",
    4: "num_attention_heads n_head n_heads num_heads decoder_attention_heads "
    "encoder_attention_heads num_experts num_local_experts "
    "n_routed_experts moe_num_experts zero_expert_num linear_num_value_heads",
    2: "num_key_value_heads num_experts_per_tok moe_k moe_topk linear_num_key_heads "
    "mamba_n_groups n_groups",
    1: "n_group topk_group first_k_dense_replace n_shared_experts",
    0: "num_kv_shared_layers",
    WINDOW: "sliding_window window_size attention_chunk_size",
    272: "vocab_size vocab_size_per_layer_input",
    256: "max_position_embeddings n_positions",
}
SIZES = {name: size for size, names in _SIZES.items() for name in names.split()}
_NEEDED = "head_dim", "num_key_value_heads", "num_experts_per_tok", "n_routed_experts"
_NEEDED += ("n_shared_experts",)
DEPTHS = (
    "num_hidden_layers",
    "n_layer",
    "n_layers",
    "num_layers",
    "decoder_layers",
    "encoder_layers",
)


def _shrunk(values, depth):
    """The settings that make a config small. Those of each layer are left for it to derive."""
    changes = {key: SIZES[key] for key in SIZES.keys() & values.keys() if values[key] is not None}
    changes |= {key: SIZES[key] for key in _NEEDED if key in values and key not in changes}
    changes |= {key: depth for key in DEPTHS if key in values}
    changes |= {key: 0 for key in ("pad_token_id", "bos_token_id", "eos_token_id") if key in values}
    changes |= {key: 0.1 for key in ("initializer_range", "init_std") if key in values}
    changes |= {"is_decoder": True} if "is_decoder" in values else {}
    changes |= (
        {"attention_types": [[["global", "local"], 1]]} if "attention_types" in values else {}
    )
    if "kv_lora_rank" in values:
        changes = {k: v for k, v in changes.items() if k != "head_dim"} | {"num_key_value_heads": 4}
    for key, value in values.items():
        if key.endswith("_config") and isinstance(value, dict) and "model_type" in value:
            changes[key] = {"model_type": value["model_type"], **_shrunk(value, depth)}
    return changes


# Defaults that leave a hybrid without one of its kinds of layer.
_MIXED = ["linear_attention", "full_attention", "linear_attention"]
HYBRIDS = {
    "lfm2": {"num_hidden_layers": 3, "full_attn_idxs": [1]},
    "lfm2_moe": {"num_hidden_layers": 3, "layer_types": ["conv", "full_attention", "conv"]},
    "granitemoehybrid": {"num_hidden_layers": 3, "layer_types": _MIXED},
    "bamba": {"num_hidden_layers": 3, "attn_layer_indices": [1]},
}


def small_model(kind, **overrides):
    """It raises where the type cannot be built small."""
    default = transformers.AutoConfig.for_model(kind).to_dict()
    kinds = (default.get("text_config") or default).get("layer_types") or ()
    changes = _shrunk(default, 6 if len(set(kinds)) > 1 else 2)
    changes |= HYBRIDS.get(kind, {}) | overrides
    config = transformers.AutoConfig.for_model(kind, **changes)
    build = transformers.AutoModelForCausalLM.from_config
    with torch.device("meta"):
        if (count := build(config).num_parameters()) > 40e6:
            raise ValueError(f"{count:,} weights")
    torch.manual_seed(0)
    model = build(config, attn_implementation="eager", dtype=torch.float32).eval()
    with torch.no_grad():
        for parameter in model.parameters():  # Some start at 0 or 1, which hides mistakes.
            parameter += torch.randn_like(parameter) * (0.1 if parameter.ndim == 1 else 0.02)
        assert model(input_ids=torch.tensor([[1, 2, 3]]), use_cache=False).logits.isfinite().all()
    return model


class Retreat(Policy):
    """Twice, go back further than a window reaches, and inject two tokens."""

    name: str = "retreat"

    def on_token(self, progress):
        due = progress.kept == 20 + 9 * progress.intervention_count < 30
        return Action("retreat", backtrack=WINDOW + 3, inject="Hm") if due else None


def largest_error(model, **options):
    """Of the log-probabilities, in mixed batches, under preemption and after backtracks."""
    sizes = {"kv_tokens": 128, "prefill_tokens": 11, "max_batch": 3}
    decoder = Decoder(model, byte_tokenizer(), precision="fp32", **sizes | options)
    start, generations = decoder.start, []
    decoder.start = lambda recipe: generations.append(start(recipe)) or generations[0]
    settings = {"temperature": 1, "min_p": 0, "max_new_tokens": 34, "ignore_eos": True}
    with mock.patch.object(Scheduler, "schedule", preempt_at_least_once):
        traces = decoder.generate(random_prompts(14, 1, 15, 33), Retreat(), **settings)
    assert all(len(t.interventions) == 2 for t in traces)
    assert generations[0].backend.scheduler.preemptions
    errors = []
    for trace in traces:
        with torch.no_grad():
            ids = torch.tensor([trace.prompt_ids + trace.token_ids])
            logits = model(input_ids=ids, use_cache=False).logits[0, :-1, :256]
        expected = logits.log_softmax(-1).gather(1, ids[0, 1:, None])[-len(trace.token_ids) :, 0]
        errors.append(np.abs(expected.numpy() - trace.logprob)[~trace.forced].max())
    return float(np.max(errors))


def outcome(kind):
    """ "matches", "refused", "unbuilt" or "WRONG", and the detail."""
    with warnings.catch_warnings(action="ignore"):
        try:
            model = small_model(kind)
        except Exception as error:
            return "unbuilt", f"{type(error).__name__}: {error}"
        try:
            error = largest_error(model, implementation="transformers")
        except UsageError as refusal:
            return "refused", str(refusal)
    return "matches" if error < 2e-4 else "WRONG", f"{error:.1e}"


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    counts = Counter()
    for kind in sys.argv[1:] or MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        try:
            verdict, detail = outcome(kind)
        except Exception as error:
            verdict, detail = "CRASHED", repr(error)
        counts[verdict] += 1
        print(verdict, kind, " ".join(detail.split())[:150], flush=True)
    print(dict(counts))
