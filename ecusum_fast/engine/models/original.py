"""A checkpoint as transformers itself runs it, to hold the engine's log-probabilities against."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from ecusum_fast.engine.models.experts import Experts, is_stacked
from ecusum_fast.engine.models.general.modules import replace_modules
from ecusum_fast.engine.models.general.network import Expanding, kept_in_float32
from ecusum_fast.engine.models.general.reference import own_logits
from ecusum_fast.engine.models.hardware import free_memory
from ecusum_fast.engine.models.placement import Placement, is_projection
from ecusum_fast.engine.models.positions import fix_frequencies
from ecusum_fast.engine.models.rounding import rounding_of
from ecusum_fast.engine.models.source import Source
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.settings import DecoderSettings


def original_logits(settings: DecoderSettings, dtype: torch.dtype, ids: Sequence[int]) -> Any:
    """Return float32 logits on the CPU, from the weights as the engine expands or packs them."""
    source = Source(settings.model)
    # Where they fit, the format's own expansion is used, so that the repacking is checked too.
    expanded = sum(math.prod(stored.shape) for stored in source.packable()) * dtype.itemsize
    model = source.model(dtype, packed=2 * expanded > free_memory(torch.device("cpu")))
    quantize = settings.precision == "nf4" and not source.format
    place = Placement(load_kernels("reference"), torch.device("cpu"), dtype, expands=True)
    head, in_float32 = model.get_output_embeddings(), set(map(id, kept_in_float32(model)))

    def as_run(module: Any) -> Any:
        if quantize and is_stacked(module):
            experts = Experts.of(module)
            for stack in experts.up.weight, experts.down.weight:
                stack.copy_(place.quantized_experts(stack))
        if not is_projection(module) or id(module.weight) in in_float32:
            return None
        if rounding := rounding_of(module):
            module.register_forward_pre_hook(lambda _module, inputs: (rounding(inputs[0]),))
        if module.weight.itemsize == 1 or (quantize and module is not head):
            return Expanding(module, lambda projection: place.weight(projection, quantize))
        return None

    replace_modules(model, as_run)
    fix_frequencies(model, settings.model.long_rope)
    return own_logits(model, ids)
