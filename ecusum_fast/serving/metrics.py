"""`/metrics`: the server's load and totals in Prometheus' text format, under vLLM's names."""

import json
from collections.abc import Mapping

_KINDS = {
    "num_requests_running": ("gauge", "Sequences in the batch."),
    "num_requests_waiting": ("gauge", "Sequences that wait for room in the batch."),
    "kv_cache_usage_perc": ("gauge", "The share of the KV pool that is held, from 0 to 1."),
    "prompt_tokens_total": ("counter", "Prompt tokens of the sequences that finished."),
    "generation_tokens_total": ("counter", "Kept tokens of the sequences that finished."),
    "request_success_total": ("counter", "Sequences that finished without an error."),
}


def exposition(model: str, values: Mapping[str, float]) -> str:
    """Return the page. A value that has not been counted yet is 0."""
    label = f"model_name={json.dumps(model, ensure_ascii=False)}"
    return "".join(
        f"# HELP vllm:{name} {meaning}\n# TYPE vllm:{name} {kind}\n"
        f"vllm:{name}{{{label}}} {float(values.get(name, 0))}\n"
        for name, (kind, meaning) in _KINDS.items()
    )
