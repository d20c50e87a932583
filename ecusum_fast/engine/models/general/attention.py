"""The attention function and the mask that transformers' modules are given.

Each packed token is a batch row of its own. So nothing but a `Step` can mix two tokens, and a
model that mixes them elsewhere fails its check instead of mixing two sequences.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch.nn.functional import pad

from ecusum_fast.engine.models.network import Attention, Carry, PackedTokens
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.attention.paging import LayerCache
from ecusum_fast.kernels.convolution.inputs import Filter
from ecusum_fast.kernels.experts.inputs import Groups
from ecusum_fast.kernels.forms import Kernels
from ecusum_fast.kernels.recurrence.inputs import Rule
from ecusum_fast.kernels.support.runs import Memory

NAME = "ecusum_paged"
# What models pass on to attention without its having a say in the result.
_INERT = {"position_ids", "cache_position", "use_cache", "logits_to_keep", "return_dict"}
_INERT |= {"output_attentions", "output_hidden_states", "output_router_logits", "deterministic"}
_READ = {"scaling", "softcap", "sliding_window", "is_causal", "s_aux"}
_NAMES = {"position_bias": "a position bias", "alibi": "ALiBi"}


def refusal(feature: str) -> UsageError:
    return UsageError(f"this model uses {feature}, which is not supported")


@dataclass(frozen=True)
class Mask:
    """It stands where transformers would build a tensor."""

    visible: Callable[..., torch.Tensor]
    local_size: int | None
    has_overlay: bool

    def window(self) -> int:
        """0 for a causal mask, or a sliding one's length. It goes by what the rule does."""
        if self.has_overlay:
            raise refusal("an attention mask with rules of its own")
        size, zero = self.local_size or 0, torch.tensor(0)
        for query in (0, size + 3, 3 * size + 5):
            age = query - torch.arange(query + 2)
            wanted = (age >= 0) & (age < (size or query + 1))
            seen = self.visible(zero, zero, torch.tensor(query), query - age).expand_as(wanted)
            if not torch.equal(seen, wanted):
                raise refusal("bidirectional attention" if seen[-1] else "chunked attention")
        return size


def describe_call(
    module: Any, tensors: tuple[torch.Tensor, ...], mask: Any, options: dict
) -> Attention:
    """Refuse every argument that `Step.attend` would pass over."""
    query, key, value = tensors
    for name, argument in options.items():
        unset = argument is None or (isinstance(argument, int | float) and not argument)
        if not unset and name not in _INERT | _READ:
            raise refusal(f"{_NAMES.get(name, 'an attention argument of its own')} ({name})")
    if mask is not None and not isinstance(mask, Mask):
        raise refusal("an attention mask or bias of its own")
    causal = options.get("is_causal")
    if mask is None and not (getattr(module, "is_causal", True) if causal is None else causal):
        raise refusal("bidirectional attention")
    if query.shape[2] != 1 or key.shape[2] != 1 or key.shape[:3] != value.shape[:3]:
        raise refusal("keys that are not one for each token")
    scale = options.get("scaling")
    return Attention(
        heads=query.shape[1],
        kv_heads=key.shape[1],
        head_dim=max(key.shape[3], value.shape[3]),
        scale=query.shape[3] ** -0.5 if scale is None else float(scale),
        window=mask.window() if mask else options.get("sliding_window") or 0,
        softcap=float(options.get("softcap") or 0),
        sinks=options.get("s_aux") is not None,
    )


@dataclass
class Step:
    """One forward pass. `layer` gives the settings and the cache of its next call of attention.

    `memory` gives that of its next operation that carries a state.
    """

    tokens: PackedTokens
    kernels: Kernels
    dtype: torch.dtype  # of the activations
    layer: Callable[..., tuple[Attention, LayerCache]]
    memory: Callable[[Carry], Memory] | None = None

    def carry(self, operation: str, given: Any, weights: Filter | Rule) -> torch.Tensor:
        """The operation is "convolution" or "recurrence"."""
        memory = self.memory and self.memory(weights.sizes)
        return getattr(self.kernels, operation)(given, weights, memory, self.tokens.runs)

    def multiply(self, x: torch.Tensor, weights: Any, groups: Groups) -> torch.Tensor:
        """Multiply each row by the experts that a layer chose for it."""
        return self.kernels.experts(x.to(self.dtype), weights, groups)

    def attend(
        self, module: Any, tensors: tuple[torch.Tensor, ...], mask: Any, options: dict
    ) -> Any:
        """Query, key and value are [tokens, heads, 1, head dim]. The narrower heads are padded."""
        how, cache = self.layer(module, tensors, mask, options)
        query, key, value = tensors
        narrow = key.shape[3] != value.shape[3]
        parts = [pad(x, (0, how.head_dim - x.shape[3])) for x in tensors] if narrow else tensors
        qkv: Any = torch.cat(parts, dim=1)
        qkv = qkv if qkv.dtype is self.dtype else qkv.to(self.dtype)
        qkv = qkv.numpy() if self.kernels.name == "cpu" else qkv  # Views of arrays cost less.
        queries = self.kernels.rotary(
            qkv.reshape(len(qkv), -1), None, None, cache, self.tokens.cells
        )
        scoring = {"window": how.window, "softcap": how.softcap, "sinks": options.get("s_aux")}
        out = self.kernels.attention(queries, cache, self.tokens.paging, how.scale, **scoring)
        out = torch.as_tensor(out[:, None, :, : value.shape[3]])
        return out if out.dtype is query.dtype else out.to(query.dtype)


_step: ContextVar[Step] = ContextVar("step")
current_step = _step.get


def _attend(
    module: Any, query: Any, key: Any, value: Any, attention_mask: Any = None, **options: Any
) -> tuple[torch.Tensor, None]:
    return _step.get().attend(module, (query, key, value), attention_mask, options), None


def _mask(mask_function: Any, local_size: Any = None, use_vmap: bool = False, **_: Any) -> Mask:
    return Mask(mask_function, local_size, use_vmap)


def use_attention(model: Any, name: str) -> None:
    """`name` is `NAME` or one of transformers' own."""
    from transformers import AttentionInterface, AttentionMaskInterface, PreTrainedConfig

    AttentionInterface.register(NAME, _attend)
    AttentionMaskInterface.register(NAME, _mask)
    for module in model.modules():
        if isinstance(config := vars(module).get("config"), PreTrainedConfig):
            config._attn_implementation = name
            config._experts_implementation = "eager"  # It reads only the experts that are chosen.


def sampled_rows(_head: Any, inputs: tuple[torch.Tensor, ...]) -> tuple[torch.Tensor, ...] | None:
    """Run as a hook before the head, and spare it the tokens that draw nothing."""
    step = _step.get(None)
    if step is None or step.tokens.sampled is None:
        return None
    return (inputs[0].index_select(0, step.tokens.sampled),)


def run(model: Any, step: Step) -> torch.Tensor:
    """Return the logits of the step's sampled tokens."""
    ids, entered = step.tokens.token_ids.long()[:, None], _step.set(step)
    try:
        # Without a mask, transformers would wait for the device to look for packed sequences.
        return model(
            input_ids=ids,
            position_ids=step.tokens.positions.long()[:, None],
            attention_mask=torch.ones_like(ids),
            use_cache=False,
        ).logits[:, 0]
    finally:
        _step.reset(entered)
