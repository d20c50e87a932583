"""What `doctor` runs: the self-checks, a short benchmark, and a model against transformers."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, Qwen2Config, Qwen2ForCausalLM

from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.capacity import plan_capacity, state_bytes, state_pool_bytes, token_bytes
from ecusum_fast.engine.checks.self_check import (
    Check,
    MismatchError,
    attempt,
    check_cache,
    check_kernels,
)
from ecusum_fast.engine.checks.subject import Subject
from ecusum_fast.engine.runner import on_device
from ecusum_fast.kernels.attention.codes import LARGEST
from ecusum_fast.kernels.convolution.inputs import Taps
from ecusum_fast.kernels.decode_step.layout import RECORD_WIDTH
from ecusum_fast.kernels.decode_step.state import DecodeState, RowSettings
from ecusum_fast.kernels.experts.inputs import E2M1
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.kernels.linear.packed import Coding, PackedKind
from ecusum_fast.kernels.recurrence.inputs import Heads
from ecusum_fast.kernels.support.bnb import import_bitsandbytes
from ecusum_fast.models import hardware
from ecusum_fast.models.loading import LoadedModel
from ecusum_fast.models.network import ExpertProduct, Shape
from ecusum_fast.models.original import original_logits
from ecusum_fast.settings import Backend, DecoderSettings, EngineSettings, Precision

TARGET = Shape(
    1536, 8960, heads=12, kv_heads=2, head_dim=128, logits=151_936, max_positions=131_072
)
TARGET_VOCAB = 151_665
# What the target lacks, with few heads: Qwen3.5's delta net, Mamba-2, and both kinds of experts.
_FURTHER: dict[str, Any] = {
    "carries": (Taps(512, 4), Heads(1, 2, 128, 128), Heads(1, 2, 128, 64, delta=False)),
    "expert_products": (ExpertProduct(64, 256), ExpertProduct(64, 288, biased=True, packed=True)),
    "gates": True,
    # As in Q4_K_M files, GPTQ in activation order, FP8, and a table like NF4's.
    "packed": (
        PackedKind(Coding(4, 256, 0, True, 32, 63), torch.float16, 256),
        PackedKind(Coding(6, 256, 32, False, 16, 128), torch.float16, 256),
        PackedKind(Coding(4, 128, None), torch.float16, 256, reordered=True),
        PackedKind(Coding(8, 128, e4m3=True), torch.float32, 256),
        PackedKind(Coding(4, 32, table=tuple(E2M1)), torch.bfloat16, 256),
    ),
}
_PROMPT = "A farmer has 17 sheep, and all but 9 of them run away. How many are left?"
# In nats. Quantized activations get the widest, since one code that rounds the other way spreads.
_LIMITS = {torch.float32: 0.005, torch.float16: 0.1, torch.bfloat16: 0.5}


def byte_tokenizer(**special_tokens: str) -> Any:
    """A token for each byte, built without a download."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    backend = Tokenizer(models.BPE({byte: index for index, byte in enumerate(alphabet)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=backend, **special_tokens)


def small_model() -> Any:
    """Two random layers with the target's heads."""
    sizes = {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 2}
    heads = {"num_attention_heads": 12, "num_key_value_heads": 2, "head_dim": 128}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = Qwen2ForCausalLM(
            Qwen2Config(vocab_size=256, initializer_range=0.05, **sizes, **heads)
        )
    return model.eval()


def _check_engine(subject: Subject, precision: Precision, found: list[Check]) -> None:
    """A backtracking run's log-probabilities, against transformers' own in float32."""
    model, tokenizer = small_model().to(subject.dtype), byte_tokenizer()
    backend: Any = subject.kernels.name
    common: dict[str, Any] = {"precision": precision, "kv_tokens": 256, "max_batch": 4}
    decoder = Decoder(model, tokenizer, backend=backend, device=subject.device, **common)
    found += [check for check in decoder.engine.checks if check.name.startswith("cuda_graph")]
    if precision == "nf4":
        functional = import_bitsandbytes().functional
        for weight in (p for p in model.model.layers.parameters() if p.ndim == 2):
            codes = functional.quantize_4bit(weight.data, blocksize=64, quant_type="nf4")
            weight.data = functional.dequantize_4bit(*codes)
    model.float()
    settings: dict[str, Any] = {"temperature": 1, "min_p": 0, "max_new_tokens": 8, "backtrack": 2}
    prompts = ["a", "Two pages of prompt, or so", "abcabcabcabcabc"]
    for trace in decoder.generate(
        prompts, "no_marker", mu0=0, tau=0.01, spike_warmup=2, **settings
    ):
        ids = torch.tensor([trace.prompt_ids + trace.token_ids])
        log_p = model(ids[:, :-1]).logits[0].log_softmax(-1).gather(1, ids[0, 1:, None])
        error = (log_p[len(trace.prompt_ids) - 1 :, 0] - torch.from_numpy(trace.logprob)).abs()
        if trace.error or not error.max() < (1e-3 if subject.dtype == torch.float32 else 0.1):
            raise MismatchError(trace.error or f"log-probabilities are off by {error.max():.3g}")


def _benchmark(subject: Subject) -> dict[str, float]:
    """Median milliseconds for 64 rows of peaked logits, and for one plain read of them."""
    logits = subject.random(64, TARGET.logits)
    logits[:, ::20_000] += 12
    state = DecodeState(64, TARGET_VOCAB, subject.device)
    for slot in range(64):
        state.load(slot, RowSettings(key=slot), range(128), [1.0] * 128)
    slots, record = subject.ints(list(range(64))), logits.new_empty(64, RECORD_WIDTH).float()
    calls: dict[str, Callable[[], object]] = {
        "decode_step_ms": lambda: subject.kernels.decode_step(logits, slots, state, record),
        "one_read_ms": logits.view(torch.float32).amax,
    }
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(9):
        for name, call in calls.items():
            start = time.perf_counter()
            for _ in range(10):
                call()
            float(record[0, 0])  # Waits for the device.
            times[name].append((time.perf_counter() - start) * 100)
    return {name: round(statistics.median(values), 4) for name, values in times.items()}


def _size(count: float) -> str:
    power = min(3, int(math.log(max(count, 1), 1000)))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB')[power]}"


def _memory(model: LoadedModel, settings: EngineSettings) -> dict[str, str]:
    """What the model needs, and the pools that it would get here."""
    network = model.network
    token, capacity = token_bytes(network), plan_capacity(network, settings)
    needs = [
        f"{_size(model.weight_bytes or 0)} of weights",
        f"{_size(token)} of cache for each token",
    ]
    pools = [f"{capacity.kv_tokens:,} tokens ({_size(capacity.kv_tokens * token)})"]
    if capacity.states:
        needs.append(f"{_size(state_bytes(network))} of state for each sequence or snapshot")
        pools.append(f"{capacity.states:,} states ({_size(state_pool_bytes(network, capacity))})")
    return {
        "memory": ", ".join(needs),
        "pools": f"{' and '.join(pools)}, for a batch of {capacity.max_batch}",
    }


def check_model(settings: DecoderSettings) -> tuple[dict[str, Any], Check]:
    """Decode a short prompt, and compare each drawn token's log-probability with transformers'."""
    decoder = Decoder.from_settings(settings.changed(engine=EngineSettings(kv_tokens=1024)))
    plain: dict[str, Any] = {"temperature": 1, "min_p": 0, "max_new_tokens": 24, "ignore_eos": True}
    (trace,) = decoder.generate(_PROMPT, "vanilla", **plain)
    described, size = decoder.describe(), decoder.vocabulary.size
    dtype, model = decoder.engine.model.network.dtype, decoder.engine.model
    del decoder
    memory = _memory(model, settings.engine)
    del model
    facts = {"model": settings.model.path, "model precision": described["precision"]}
    facts |= {"fallbacks": described["fallbacks"]} if described["fallbacks"] else {}
    facts |= {key: described[key] for key in ("implementation", "quantization", "adapter")}
    facts |= {"products": described["products"]} | memory
    if trace.error:
        return facts, Check("transformers", trace.error)
    logits = original_logits(settings, dtype, trace.prompt_ids + trace.token_ids[:-1])
    log_p = logits[-len(trace.token_ids) :, :size].log_softmax(-1)
    expected = log_p[range(len(log_p)), trace.token_ids].numpy()
    error = float(abs(expected - trace.logprob).max())
    rounded = "activations" in (described["quantization"] or {})
    limit = max(_LIMITS.values()) if rounded else _LIMITS[dtype]
    facts["largest log-probability difference"] = f"{error:.2g} (limit {limit})"
    problem = None if error <= limit else f"the log-probabilities are off by {error:.3g}"
    return facts, Check("transformers", problem)


def diagnose(device_name: str, backend: Backend, precision: Precision) -> dict[str, Any]:
    device = hardware.choose_device(device_name, backend)
    form = hardware.choose_backend(backend, device)
    dtype = hardware.choose_dtype(precision, device, form, "qwen2")
    subject = Subject(load_kernels(form), device, dtype, TARGET, TARGET_VOCAB, **_FURTHER)
    with torch.no_grad(), on_device(device):
        checks, found = check_kernels(subject), list[Check]()
        tuned = form == "cpu" or (form == "triton" and device.type != "cpu")
        checks += [check_cache(subject, kind) for kind in LARGEST if tuned]
        checks += [attempt("engine", lambda: _check_engine(subject, precision, found)), *found]
        timed = tuned and not any(check.problem for check in checks)
        benchmark = _benchmark(subject) if timed else {}
    facts = {"hardware": hardware.describe_device(device), "backend": form, "precision": precision}
    facts["dtype"] = str(dtype)
    if device.type == "cuda":
        facts["capability"] = ".".join(map(str, torch.cuda.get_device_capability(device)))
        facts["runtime"] = str(torch.version.cuda or torch.version.hip)
    return {"facts": facts, "checks": checks, "benchmark": benchmark}
