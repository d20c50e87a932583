"""What `doctor` runs: the self-checks, a short benchmark, and a model against transformers."""

import math
from functools import partial
from typing import Any

import torch
from transformers import Qwen2Config, Qwen2ForCausalLM

from ecusum_fast.cli.doctor.examination import OTHER_MODELS
from ecusum_fast.cli.doctor.parts import describe_machine
from ecusum_fast.cli.doctor.random_model import TARGET, TARGET_VOCAB, byte_tokenizer, round_to_nf4
from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.capacity import plan_capacity, state_bytes, state_pool_bytes, token_bytes
from ecusum_fast.engine.checks.comparison import MismatchError
from ecusum_fast.engine.checks.self_check import Check, attempt, check_kernels, verify_cache
from ecusum_fast.engine.checks.setup import KernelSetup
from ecusum_fast.engine.models import hardware
from ecusum_fast.engine.models.loading import LoadedModel
from ecusum_fast.engine.models.original import original_logits
from ecusum_fast.engine.runner import on_device
from ecusum_fast.engine.startup import stopwatch_for
from ecusum_fast.engine.tuning import workloads
from ecusum_fast.kernels.attention.codes import LARGEST
from ecusum_fast.kernels.decode_step.state import RowSettings
from ecusum_fast.kernels.forms import load_kernels
from ecusum_fast.settings import Backend, DecoderSettings, EngineSettings, Precision

_PROMPT = "A farmer has 17 sheep, and all but 9 of them run away. How many are left?"
# In nats. Quantized activations get the widest, since one code that rounds the other way spreads.
_LIMITS = {torch.float32: 0.005, torch.float16: 0.1, torch.bfloat16: 0.5}


def small_model() -> Any:
    """Return a model of two random layers, with the heads of the paper's model."""
    sizes = {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 2}
    heads = {"num_attention_heads": 12, "num_key_value_heads": 2, "head_dim": 128}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = Qwen2ForCausalLM(
            Qwen2Config(vocab_size=256, initializer_range=0.05, **sizes, **heads)
        )
    return model.eval()


def _check_engine(setup: KernelSetup, precision: Precision, found: list[Check]) -> None:
    """A backtracking run's log-probabilities, against transformers' own in float32."""
    model, tokenizer = small_model().to(setup.dtype), byte_tokenizer()
    backend: Any = setup.kernels.name
    common: dict[str, Any] = {"precision": precision, "kv_tokens": 256, "max_batch": 4}
    decoder = Decoder(model, tokenizer, backend=backend, device=setup.device, **common)
    found += [check for check in decoder.engine.checks if check.name.startswith("cuda_graph")]
    if precision == "nf4":
        round_to_nf4(model)
    model.float()
    settings: dict[str, Any] = {"temperature": 1, "min_p": 0, "max_new_tokens": 8, "backtrack": 2}
    prompts = ["a", "Two pages of prompt, or so", "abcabcabcabcabc"]
    for trace in decoder.generate(
        prompts, "no_marker", mu0=0, tau=0.01, spike_warmup=2, **settings
    ):
        ids = torch.tensor([trace.prompt_ids + trace.token_ids])
        log_p = model(ids[:, :-1]).logits[0].log_softmax(-1).gather(1, ids[0, 1:, None])
        error = (log_p[len(trace.prompt_ids) - 1 :, 0] - torch.from_numpy(trace.logprob)).abs()
        if trace.error or not error.max() < (1e-3 if setup.dtype == torch.float32 else 0.1):
            raise MismatchError(trace.error or f"log-probabilities are off by {error.max():.3g}")


def _benchmark(setup: KernelSetup) -> dict[str, float]:
    """Return the median milliseconds for 64 rows of peaked logits, and for one read of them."""
    logits, stopwatch = workloads.peaked_logits(setup, 64), stopwatch_for(setup)
    calls = {
        "decode_step_ms": workloads.decode_step(setup, logits, RowSettings()).call,
        "one_read_ms": logits.view(torch.float32).amax,
    }
    return {name: round(1e3 * stopwatch.seconds(call, 9), 4) for name, call in calls.items()}


def _size(count: float) -> str:
    power = min(3, int(math.log(max(count, 1), 1000)))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB')[power]}"


def _memory(model: LoadedModel, settings: EngineSettings) -> dict[str, str]:
    """Report what the model needs, and the pools that it would get here."""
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
    if model.latent_bytes:
        needs[1] += (
            f" (latent attention is cached in its expanded form; the latent one would take "
            f"{_size(model.latent_bytes)})"
        )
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
    setup = KernelSetup(load_kernels(form), device, dtype, TARGET, TARGET_VOCAB, **OTHER_MODELS)
    with torch.no_grad(), on_device(device):
        checks, found = check_kernels(setup), list[Check]()
        tuned = form == "cpu" or (form == "triton" and device.type != "cpu")
        checks += [attempt(f"cache_{k}", partial(verify_cache, setup, k)) for k in LARGEST if tuned]
        checks += [attempt("engine", lambda: _check_engine(setup, precision, found)), *found]
        timed = tuned and not any(check.problem for check in checks)
        benchmark = _benchmark(setup) if timed else {}
    facts = describe_machine(device, form) | {"precision": precision, "dtype": str(dtype)}
    return {"facts": facts, "checks": checks, "benchmark": benchmark}
