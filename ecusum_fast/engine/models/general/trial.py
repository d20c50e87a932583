"""Try a model on the paged cache: learn what it does, and refuse it if its logits change."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from ecusum_fast.engine.models.general import attention
from ecusum_fast.engine.models.general.attention import Step, describe_call, refusal
from ecusum_fast.engine.models.general.modules import replace_modules
from ecusum_fast.engine.models.general.reference import InFloat32, full_precision, own_logits
from ecusum_fast.engine.models.general.stand_ins import stand_in
from ecusum_fast.engine.models.network import Attention, Carry, PackedTokens
from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.kernels.attention.paging import PAGE, LayerCache, PagedBatch, allocate_cache
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.support.runs import Memory, Runs, allocate_memory

# Two sequences, and for each step (sequence, first position, end). The second one is a mixed step.
_LENGTHS = 22, 7
_STEPS = [(0, 0, 13), (1, 0, 6)], [(1, 6, 7), (0, 13, 22)]
TOLERANCE = 1e-3  # of the logits' standard deviation; float32's own noise is a hundredth of that
_STATEFUL = re.compile(r"Conv[123]d$|Mamba|Recurrent|LinearAtt|Lightning|Delta|Rwkv|LSTM|Rglru")
_WAITS = {"item", "tolist", "nonzero", "unique", "__bool__", "__int__", "__float__", "__index__"}
_WAITS |= {"tensor", "as_tensor", "one_hot", "histc", "bincount", "cpu", "numpy"}


@dataclass
class Findings:
    attentions: list[Attention] = field(default_factory=list)  # in the order of their calls
    carries: list[Carry] = field(default_factory=list)  # and these
    called: set[Any] = field(default_factory=set)
    read_directly: set[int] = field(default_factory=set)  # ids of weights used outside their module
    waits: bool = False  # for the device, which a CUDA graph cannot hold
    logits: int = 0


class _Watch(InFloat32):
    def __init__(self, findings: Findings) -> None:
        super().__init__()
        self.findings, self.paused = findings, False
        self.running: list[Any] = []

    def enter(self, module: Any, _inputs: Any) -> None:
        self.findings.called.add(module)
        self.running.append(module)

    def leave(self, *_: Any) -> None:
        self.running.pop()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.findings.waits |= func.__name__ in _WAITS and not self.paused
        result = super().__torch_function__(func, types, args, kwargs)
        if isinstance(result, torch.Tensor) and self.running:
            own = set(map(id, self.running[-1].parameters(recurse=False)))
            weights = {id(arg) for arg in args if isinstance(arg, torch.nn.Parameter)}
            self.findings.read_directly |= weights - own
        return result


class _WatchedStep(Step):
    watch: _Watch

    def _unwatched(self, call: Callable[..., Any], arguments: tuple) -> Any:
        self.watch.paused = True  # These reference forms wait for the device; the real ones not.
        try:
            return call(*arguments)
        finally:
            self.watch.paused = False

    def attend(self, *arguments: Any) -> Any:
        return self._unwatched(super().attend, arguments)

    def carry(self, *arguments: Any) -> Any:
        return self._unwatched(super().carry, arguments)

    def multiply(self, *arguments: Any) -> Any:
        return self._unwatched(super().multiply, arguments)


def _packed(sequences: list[list[int]], chunks: list, device: torch.device) -> PackedTokens:
    """Sequence s owns the pages 2s and 2s + 1, and the state s."""
    ints = partial(torch.tensor, dtype=torch.int32, device=device)
    places = [(s, t) for s, first, end in chunks for t in range(first, end)]
    tiles = [(places.index((s, first)), end - first, first, 2 * s) for s, first, end in chunks]
    columns = zip(*((sequences[s][t], t, 2 * s * PAGE + t) for s, t in places), strict=True)
    ids, positions, cells = map(ints, columns)
    paging = PagedBatch(ints(tiles), ints(range(4)), decoding=False)
    runs = [
        (places.index((s, first)), end - first, 0, s if first else -1, s, 0, 0, 0)
        for s, first, end in chunks
    ]
    return PackedTokens(ids, positions, cells, paging, ints(range(len(places))), Runs(ints(runs)))


def _paged_logits(model: Any, sequences: list[list[int]], watch: _Watch) -> list[torch.Tensor]:
    device, found = model.get_input_embeddings().weight.device, watch.findings
    caches: list[LayerCache] = []
    calls: list[Attention] = []
    memories: list[Memory] = []
    carries: list[Carry] = []

    def layer(*call: Any) -> tuple[Attention, LayerCache]:
        calls.append(how := describe_call(*call))
        if len(calls) > len(caches):
            caches.append(allocate_cache(4, how.kv_heads, how.head_dim, torch.float32, device))
        return how, caches[len(calls) - 1]

    def memory(sizes: Carry) -> Memory:
        carries.append(sizes)
        if len(carries) > len(memories):
            memories.append(allocate_memory(2, 1, sizes.state_size, sizes.log_size, device))
        return memories[len(carries) - 1]

    rows: list[list[torch.Tensor]] = [[] for _ in sequences]
    attention.use_attention(model, attention.NAME)
    for chunks in _STEPS:
        calls.clear()
        carries.clear()
        tokens = _packed(sequences, chunks, device)
        step = _WatchedStep(tokens, load_kernels("reference"), torch.float32, layer, memory)
        step.watch = watch
        with full_precision(), watch:
            logits = attention.run(model, step).float()
        if found.attentions not in ([], calls) or found.carries not in ([], carries):
            raise refusal("layers that differ from one step to the next")
        found.attentions, found.carries = list(calls), list(carries)
        parts = logits.split([end - first for _, first, end in chunks])
        for (sequence, _, _), part in zip(chunks, parts, strict=True):
            rows[sequence].append(part)
    return [torch.cat(parts) for parts in rows]


def _compare(model: Any, watch: _Watch) -> None:
    noise = torch.Generator().manual_seed(0)
    vocab = len(model.get_input_embeddings().weight)
    sequences = [torch.randint(vocab, (n,), generator=noise).tolist() for n in _LENGTHS]
    with watch:
        expected = [own_logits(model, ids) for ids in sequences]
    replace_modules(model, stand_in)
    watch.findings.called &= set(model.modules())
    if kinds := {name for m in watch.findings.called if _STATEFUL.search(name := type(m).__name__)}:
        raise refusal(f"recurrent or convolutional layers ({', '.join(sorted(kinds))})")
    watch.findings.waits = False
    try:
        actual = _paged_logits(model, sequences, watch)
    except UsageError:
        raise
    except Exception:
        if watch.findings.attentions or _calls_the_interface(model):
            raise
    if watch.findings.carries and not watch.findings.attentions:
        raise refusal("recurrent layers alone, without attention")
    if not watch.findings.attentions:
        raise refusal("attention code of its own, outside transformers' attention interface")
    ours, theirs = torch.cat(actual), torch.cat(expected)
    error = float((ours.log_softmax(-1) - theirs.log_softmax(-1)).abs().max())
    if not error <= TOLERANCE * float(theirs.std(-1).mean()) + 1e-5:
        raise UsageError(
            f"on the paged cache this model's log-probabilities are up to {error:.2g} from "
            "transformers' own, so it is refused. It may count positions in a way of its own."
        )
    watch.findings.logits = theirs.shape[1]


def _calls_the_interface(model: Any) -> bool:
    return bool(getattr(model, "_can_set_attn_implementation", lambda: False)())


def try_model(model: Any) -> Findings:
    """Both sides run in float32, so the check is as tight at any precision.

    The model's recurrent layers and experts are left replaced by their stand-ins.
    """
    watch = _Watch(Findings())
    hooks = [module.register_forward_pre_hook(watch.enter) for module in model.modules()]
    hooks += [module.register_forward_hook(watch.leave) for module in model.modules()]
    try:
        _compare(model, watch)
    except (UsageError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # Whatever a model's own code raises is a finding.
        raise UsageError(
            f"this model's code cannot run on packed tokens: "
            f"{type(error).__name__}: {first_line(error)}"
        ) from error
    finally:
        for hook in hooks:
            hook.remove()
    return watch.findings
