"""A batch with backtracks, drafts, probes and a preemption, held to transformers token by token."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from ecusum_fast.cli.doctor.examination import Examination, Fact
from ecusum_fast.cli.doctor.random_model import Size, round_to_nf4
from ecusum_fast.decoder import Decoder
from ecusum_fast.engine.checks.comparison import MismatchError
from ecusum_fast.engine.graphs import Replay
from ecusum_fast.engine.models.general.reference import full_precision
from ecusum_fast.monitor.detectors import named_detector
from ecusum_fast.policies import named_policy
from ecusum_fast.policies.exits.settings import Exit
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling, Score
from ecusum_fast.traces.trace import Trace

LIMIT = 0.1  # in nats, from transformers in float32. FP16's rounding over 28 layers reaches 0.03.
_CUE = "={"


def _recipe(size: Size) -> Recipe:
    """Return the paper's control on a hair trigger. It cuts no tail, so scores are continuous."""
    tokens = size.new_tokens
    policy = {"backtrack": tokens // 8, "budget": 2, "marker": "Hm", "fallback": False}
    return Recipe(
        sampling=Sampling(temperature=1, min_p=0, max_new_tokens=tokens, logprobs=1),
        policy=named_policy("ecusum").changed(**policy),
        detector=named_detector("ecusum").changed(mu0=0, tau=tokens / 100),
        score=Score(ngram=2, window=16),
        exit=Exit(name="record", places="token", gap=tokens // 5, cue=_CUE, max_tokens=2),
    )


def _count_replays(decoder: Decoder, counts: Counter[str]) -> None:
    def counted(name: str, replay: Replay) -> None:
        counts[name] += 1
        replay()

    runner = decoder.engine.runner
    families: dict[str, dict] = {
        "replays of decode steps": runner.graphs,
        "replays of mixed steps": runner.mixed_graphs,
        "replays of drafted steps": runner.draft_graphs,
    }
    for name, graphs in families.items():
        counts[name] = 0
        graphs |= {size: partial(counted, name, replay) for size, replay in graphs.items()}


def _decode(decoder: Decoder, size: Size, counts: Counter[str]) -> list[Trace]:
    """Half of the way, the sequence that has come furthest gives up its pages."""
    generation, random = decoder.start(_recipe(size)), np.random.default_rng(0)
    for item, length in enumerate(size.prompts):
        prompt = random.integers(size.vocab, size=length).tolist()
        for sample in range(2):
            generation.submit(Request(2 * item + sample, str(item), sample, prompt))
    scheduler, traces = generation.backend.scheduler, list[Trace]()
    while generation.in_flight:
        traces += generation.step()
        advanced = [s for s in scheduler.running if s.kept >= size.new_tokens // 2]
        if advanced and not scheduler.preemptions:
            scheduler.preempt(advanced[0])
    counts["backtracks"] = sum(len(trace.interventions) for trace in traces)
    counts["accepted drafted tokens"] = generation.activity().accepted_tokens
    counts["probes"] = sum(len(trace.probes) for trace in traces)
    counts["preemptions"] = scheduler.preemptions
    return traces


def _decode_without_drafts(decoder: Decoder, size: Size) -> list[Trace]:
    """Decode with no drafts, since a batch nearly always drafts and would skip the plain graphs."""
    generation = decoder.start(_recipe(size))
    generation.backend.drafter = None
    requests = [Request(0, "alone", 0, [1, 2, 3])]
    return [trace for finished in generation.stream(requests) for trace in finished]


def _largest_error(model: Any, trace: Trace, vocab: int, cue: list[int]) -> float:
    """Return the largest error over the kept tokens, the dropped ones and the last probe's."""

    def expected(before: list[int], tokens: list[int]) -> tuple[np.ndarray, np.ndarray]:
        ids = torch.tensor([before + tokens[:-1]], device=model.device)
        logits = model(ids, logits_to_keep=len(tokens), use_cache=False).logits[0, :, :vocab]
        log_p, rows = logits.log_softmax(-1), torch.tensor(tokens, device=model.device)[:, None]
        entropy = -(log_p.exp() * log_p).sum(-1)
        return log_p.gather(1, rows)[:, 0].numpy(force=True), entropy.numpy(force=True)

    errors = []
    for tokens in trace, *(tokens for tokens, _ in trace.attempts()):
        logprob, entropy = expected(trace.prompt_ids, tokens.token_ids)
        drawn = ~tokens.forced
        errors += [(logprob - tokens.logprob)[drawn], (entropy - tokens.entropy)[drawn]]
        errors += [(logprob - trace.plain_logprob)[drawn]] if tokens is trace else []
    for probe in trace.probes[-1:]:
        before = trace.prompt_ids + trace.token_ids[: probe.position] + cue
        errors.append(expected(before, probe.token_ids or [])[0] - probe.logprob)
    return float(np.abs(np.concatenate(errors)).max())


def main_job(exam: Examination, precision: str) -> Iterator[Fact]:
    model, size, counts = exam.model(), exam.size, Counter[str]()
    pool = sum(2 * (length + 2 * size.new_tokens) for length in size.prompts)
    # Drafts are taken as free, so that a CPU makes as many of them as a GPU.
    engine = {"max_batch": 2 * len(size.prompts), "kv_tokens": pool, "free_rows": 200}
    decoder = exam.decoder(model, precision, **engine)
    described, cue = decoder.describe(), decoder.vocabulary.encode(_CUE)
    yield Fact(f"tuning, {precision}", described["tuning"])
    if exam.compiled_for_gpu:
        _count_replays(decoder, counts)
    traces = _decode(decoder, size, counts) + _decode_without_drafts(decoder, size)
    del decoder
    if errors := [trace.error for trace in traces if trace.error]:
        raise MismatchError(errors[0])
    if precision == "nf4":
        round_to_nf4(model)
    model.float()
    with full_precision():
        error = float(np.max([_largest_error(model, t, size.vocab, cue) for t in traces]))
    yield Fact(f"main job, {precision}", {**counts, "largest difference": f"{error:.2g} nats"})
    if described["fallbacks"]:
        raise MismatchError(f"the engine fell back: {described['fallbacks']}")
    if not error <= LIMIT:
        raise MismatchError(f"a score is {error:.3g} nats from transformers', past {LIMIT}")
    if missing := [name for name, count in counts.items() if not count]:
        raise MismatchError(f"the job proves too little, since it had no {', '.join(missing)}")
