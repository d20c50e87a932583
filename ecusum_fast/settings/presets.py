"""Sampling presets, and the values that a checkpoint's `generation_config` stands for."""

from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import yaml

from ecusum_fast.errors import UsageError, unknown
from ecusum_fast.settings import Sampling

CHECKPOINT, SERVED = "checkpoint", "served"
# transformers' other ways to shape a distribution, each with the value at which it does nothing.
_NOT_IMPLEMENTED: dict[str, Any] = {
    "no_repeat_ngram_size": 0,
    "typical_p": 1,
    "epsilon_cutoff": 0,
    "eta_cutoff": 0,
    "top_h": None,
    "num_beams": 1,
    "penalty_alpha": 0,
    "guidance_scale": 1,
    "min_length": 0,
    "min_new_tokens": 0,
    "bad_words_ids": [],
    "sequence_bias": [],
    "suppress_tokens": [],
    "begin_suppress_tokens": [],
    "exponential_decay_length_penalty": None,
}


def read_option(group: str, name: str, what: str) -> dict[str, Any]:
    """Return the file that `GROUP=NAME` chooses on the command line. `what` is for the error."""
    files = (resources.files("ecusum_fast.settings.conf") / group).iterdir()
    options = {file.name.removesuffix(".yaml"): file for file in files}
    if name not in options:
        raise unknown(what, name, sorted(options))
    return yaml.safe_load(options[name].read_text())


def sampling_preset(name: str) -> dict[str, Any]:
    return read_option("sampling", name, "sampling preset")


def _checkpoint_values(config: Mapping[str, Any]) -> dict[str, Any]:
    """What the config leaves out is off. So there is no top-k of 50, which transformers assumes."""
    stated = {key: value for key, value in config.items() if value is not None}
    off = {"temperature": 1.0, "top_k": 0, "top_p": 1.0, "min_p": 0.0}
    samples = stated.get("do_sample", any(key in stated for key in off))
    values: dict[str, Any] = {key: stated.get(key, value) for key, value in off.items()}
    return values | {
        "temperature": values["temperature"] if samples else 0.0,
        "top_k": 0 if values["top_k"] == -1 else values["top_k"],
        "presence_penalty": stated.get("presence_penalty", 0.0),
        "repetition_penalty": stated.get("repetition_penalty", 1.0),
        "frequency_penalty": stated.get("frequency_penalty", 0.0),
        "max_new_tokens": stated.get("max_new_tokens", Sampling().max_new_tokens),
        "stop": stated.get("stop_strings", []),
    }


def resolve_sampling(
    values: Mapping[str, Any], generation_config: Callable[[], Mapping[str, Any] | None]
) -> dict[str, Any]:
    """Replace each value that says `checkpoint` or `served`. The config is read only if one does.

    `generation_config` returns None for a checkpoint that has none.
    """
    if SERVED in values.values():  # vLLM samples whatever `do_sample` says.
        served = _checkpoint_values({**(generation_config() or {}), "do_sample": True})
        values = {k: served.get(k, v) if v == SERVED else v for k, v in values.items()}
    wanted = [key for key, value in values.items() if value == CHECKPOINT]
    if not wanted:
        return dict(values)
    if (config := generation_config()) is None:
        raise UsageError(
            "sampling=checkpoint reads the model's generation_config.json, and it has none. Choose "
            "a preset instead, such as sampling=plain, sampling=r1 or sampling=greedy."
        )
    own = _checkpoint_values(config)
    for key, neutral in _NOT_IMPLEMENTED.items():
        if config.get(key) not in (None, neutral):
            rest = (f"sampling.{k}={own[k]}" for k in ("temperature", "top_k", "top_p", "min_p"))
            raise UsageError(
                f"sampling=checkpoint: the model asks for {key}={config[key]}, which this engine "
                f"does not have. To decode without it, set {' '.join(rest)} instead."
            )
    return {**values, **{key: own[key] for key in wanted if key in own}}
