"""What the `model` settings name: a checkpoint's config, tokenizer, weights and adapter."""

import copy
import json
import logging
import re
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import transformers

from ecusum_fast.engine.models import hub
from ecusum_fast.engine.models.adapter import ADAPTER_CONFIG, merge_adapter
from ecusum_fast.engine.models.checkpoint import map_tensors, stored_dtype
from ecusum_fast.engine.models.families import family_of
from ecusum_fast.engine.models.positions import max_positions
from ecusum_fast.engine.models.quantized import expansion, mxfp4, stacks
from ecusum_fast.engine.models.quantized.deferred import Stored
from ecusum_fast.engine.models.quantized.gguf import GgufFile
from ecusum_fast.engine.models.quantized.packed import Packed
from ecusum_fast.engine.models.text_model import TEXT_KEYS, refuse_strays, text_config
from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.support.bnb import import_bitsandbytes
from ecusum_fast.settings import ModelSettings
from ecusum_fast.tasks.vocabulary import Vocabulary

logger = logging.getLogger(__name__)

# Where some checkpoints keep what others have in config.json.
# Each has its method, and the words that a repository of that method has in its name.
_SIDE_FILES = {
    "quantize_config.json": ("gptq", "gptq"),
    "quant_config.json": ("awq", "awq"),
    "hf_quant_config.json": ("modelopt", "fp8|fp4|nvidia|modelopt"),
}


def quantization_config(config: Any) -> dict[str, Any] | None:
    values = getattr(config, "quantization_config", None)
    return values if values is None or isinstance(values, dict) else values.to_dict()


def plain_config(config: Any) -> Any:
    """Return a copy that says nothing of quantization."""
    config = copy.deepcopy(config)
    for part in (config, config.get_text_config()):
        vars(part).pop("quantization_config", None)
    return config


def require_whole(report: dict[str, Any], config: Any, source: str) -> None:
    """Refuse a model that lacks a weight, or has left a tensor unread, by transformers' report."""
    if missing := sorted(report["missing_keys"]):
        raise UsageError(f"{source} lacks {len(missing)} weights, such as {missing[0]}")
    refuse_strays(report["unexpected_keys"], config, source)


class Source:
    """`settings` names the base model, even where the user gave an adapter's folder."""

    def __init__(self, settings: ModelSettings) -> None:
        self._file = gguf = hub.find_gguf(settings)
        self.gguf = GgufFile(gguf) if gguf else None
        self.settings, self.adapter = settings, settings.adapter
        self._holds_adapter = not gguf and hub.find_file(settings, ADAPTER_CONFIG) is not None
        self._tokenizer_home = settings
        if self._holds_adapter:
            self._take_adapter(settings)
        self.adapter = None if self.adapter == "none" else self.adapter
        self._takes_header = False  # whether the config is that of a GGUF file's header
        self.config = self._read_config()
        # The model is built from this config, and not from the stored one, whose names it renames.
        self._renaming = {"key_mapping": TEXT_KEYS} if (text := text_config(self.config)) else {}
        self.config = text or self.config
        if family_of(self.config.model_type).wraps_text_model:
            self.config.text_config.tie_word_embeddings |= self.config.tie_word_embeddings
        self._facts: dict[str, Any] | None = None
        self._tally = expansion.Tally()

    def _read_config(self) -> Any:
        settings = self.settings
        if not (self.gguf and self._file):
            if settings.config:
                raise UsageError("model.config is for a GGUF file, and this model is none")
            return hub.load_config(settings)
        lies_beside = not self.gguf.states_its_settings and hub.find_file(settings, "config.json")
        if settings.config or lies_beside:
            home = settings.config or str(Path(str(lies_beside)).parent)
            original = ModelSettings(path=home.removesuffix("/config.json"))
            config = plain_config(hub.load_config(original)).get_text_config()
            stated = config.eos_token_id if isinstance(config.eos_token_id, list) else []
            config.eos_token_id = [*stated, *self.gguf.eos_ids] or config.eos_token_id
            return config
        self.gguf.require_config()
        with self.gguf.config_file() as path:
            config = hub.load_config(settings, path)
        self.gguf.complete(config)
        self._takes_header = True
        return config

    def _take_adapter(self, settings: ModelSettings) -> None:
        if hub.find_file(settings, "config.json"):
            if self.adapter is None:
                raise UsageError(
                    f"'{settings.path}' holds both full weights and an adapter, which they may "
                    f"contain already. Set model.adapter=none, or model.adapter={settings.path} "
                    "to merge it."
                )
            return
        text = Path(str(hub.find_file(settings, ADAPTER_CONFIG))).read_bytes()
        if self.adapter or not (base := json.loads(text).get("base_model_name_or_path")):
            raise UsageError(
                f"'{settings.path}' is an adapter. "
                "Give it as model.adapter, and its base as model.path."
            )
        logger.info("'%s' is an adapter, so its base '%s' is loaded", settings.path, base)
        self.adapter = str(Path(str(hub.find_file(settings, ADAPTER_CONFIG))).parent)
        self.settings, self._holds_adapter = settings.changed(path=base, revision=None), False
        try:
            hub.locate(self.settings)
        except UsageError:
            raise UsageError(
                f"'{settings.path}' is an adapter for '{base}', which is not here. "
                "Give it as model.adapter, and its base as model.path."
            ) from None
        if not hub.find_file(settings, "tokenizer_config.json"):
            self._tokenizer_home = self.settings

    def _side_config(self) -> dict[str, Any] | None:
        is_folder = Path(hub.locate(self.settings)).is_dir()
        for name, (method, words) in _SIDE_FILES.items():
            # Each file that a repository lacks costs a request, so its name must give a reason.
            likely = is_folder or re.search(words, self.settings.path, re.IGNORECASE)
            if likely and (path := hub.find_file(self.settings, name)):
                return {"quant_method": method} | json.loads(path.read_bytes())
        return None

    @cached_property
    def form(self) -> Any:
        """Return the reader of its quantized weights, or refuse a format that has none."""
        values = None if self.gguf else quantization_config(self.config) or self._side_config()
        return expansion.choose_format(values) if values else None

    @property
    def format(self) -> str | None:
        """Return the name of the format, if the weights are quantized."""
        return "gguf" if self.gguf else self.form.name if self.form else None

    @property
    def stays_packed(self) -> bool:
        """NF4 has kernels of its own, which nothing can be merged into."""
        return self.format == "nf4" and not (self.adapter or self._holds_adapter)

    def tokenizer(self) -> Any:
        known = self.config if self._takes_header else None
        tokenizer = hub.load_tokenizer(self._tokenizer_home, self._file, known)
        return self.gguf.mend(tokenizer) if self.gguf else tokenizer

    def vocabulary(self, tokenizer: Any = None) -> Vocabulary:
        """Return the vocabulary as its files state it, without reading any weights."""
        tokenizer = self.tokenizer() if tokenizer is None else tokenizer
        text = self.config.get_text_config(decoder=True)
        stated = SimpleNamespace(**hub.load_generation_config(self.settings) or {})
        logits = getattr(text, "vocab_size", len(tokenizer))
        positions = max_positions(text, self.settings.long_rope)
        vocabulary = Vocabulary(tokenizer, logits, (self.config, text, stated), positions)
        if self.gguf:  # Its header may state only the EOS of plain text.
            vocabulary.eos_ids |= vocabulary.turn_ends()
        return vocabulary

    def packable(self) -> list[Stored]:
        """Return the matrices that kernels can read as they are, other than NF4's and MXFP4's."""
        if self.adapter or self.stays_packed or self.format == "mxfp4":
            return []
        if self.gguf:
            return self.gguf.packable()
        return expansion.packable(self._state(False)[2]) if self.form else []

    @property
    def quantization(self) -> dict[str, Any] | None:
        """Known once the weights are read, and final once they are placed."""
        return self._facts and self._facts | (self._tally.facts if self._tally.read else {})

    def model(
        self, dtype: torch.dtype, device: torch.device | None = None, packed: bool = False
    ) -> Any:
        """Plain weights are mapped as they are stored. Expanded ones take `dtype` and `device`.

        With `packed`, those that are `packable` are `Deferred`, and the model stays on the host.
        """
        packed = packed and not self.adapter
        self._tally, device = expansion.Tally(), None if packed else device
        if self.gguf:
            model, report = self._from_gguf(self.gguf, dtype, packed)
        elif (self.form and not self.stays_packed) or self._holds_adapter:
            model, report = self._from_parts(dtype, device, packed)
        else:
            wrapped = family_of(self.config.model_type).wraps_text_model or self._renaming
            own: dict[str, Any] = {"config": self._unwrapped_config()} if wrapped else {}
            if self.stays_packed:
                import_bitsandbytes()
                own["device_map"] = {"": device or "cpu"}  # transformers would take the first GPU.
            elif not self.adapter:
                with hub.reading(self.settings, "weights"):
                    dtype = stored_dtype(hub.locate(self.settings), self.settings.revision) or dtype
            with hub.reading(self.settings, "weights") as arguments:
                model, report = transformers.AutoModelForCausalLM.from_pretrained(
                    **arguments, **own, **self._renaming, dtype=dtype, output_loading_info=True
                )
        kind = f", a GGUF file of type {self.gguf.architecture}," if self.gguf else ""
        require_whole(report, self.config, f"'{self.settings.path}'{kind}")
        return merge_adapter(model, str(Path(self.adapter).expanduser())) if self.adapter else model

    def _from_gguf(self, file: GgufFile, dtype: torch.dtype, packed: bool) -> tuple[Any, Any]:
        matrices = file.matrices(packed, self._tally)
        options = file.options(self.config.get_text_config(), dtype)
        model, report = self._from_state(
            partial(file.state, matrices, dtype=dtype), dtype, **options
        )
        vars(model.config).pop("quantization_config", None)
        report["unexpected_keys"] = {*report["unexpected_keys"], *file.unread(model)}
        if self._takes_header:
            file.scale_frequencies(model)
        self._facts = file.describe()
        return model, report

    def _unwrapped_config(self) -> Any:
        """transformers renames the text model's weights, but not the modules that NF4 skips."""
        config = copy.deepcopy(self.config.get_text_config())
        values = dict(quantization_config(self.config) or {})
        if skipped := values.get("llm_int8_skip_modules"):
            values["llm_int8_skip_modules"] = [n.replace("language_model.", "") for n in skipped]
        if values:
            config.quantization_config = values
        return config

    def _from_state(
        self, state_for: Callable[[Any], Any], dtype: torch.dtype, device: Any = None, **more: Any
    ) -> tuple[Any, Any]:
        """Build from tensors, not the folder, so transformers adds no quantizer and no adapter."""
        with hub.reading(self.settings, "weights", self._file):
            with torch.device("meta"):
                skeleton = transformers.AutoModelForCausalLM.from_config(
                    plain_config(self.config), trust_remote_code=self.settings.trust_remote_code
                )
            return type(skeleton).from_pretrained(
                None,
                config=skeleton.config,
                state_dict=state_for(skeleton),
                dtype=dtype,
                device_map=device and {"": device},
                output_loading_info=True,
                **self._renaming,
                **more,
            )

    def _state(self, packed: bool) -> tuple[dict[str, Any], dict[str, Any], dict[str, Packed]]:
        """MXFP4's experts, and `lazy_state` of the other tensors."""
        with hub.reading(self.settings, "weights"):
            tensors = map_tensors(hub.locate(self.settings), self.settings.revision)
        experts = mxfp4.take_experts(tensors) if self.format == "mxfp4" else {}
        restacks = self.form and self.config.model_type.startswith("gemma4")
        tensors = stacks.one_by_one(tensors) if restacks else tensors
        state, found = expansion.lazy_state(tensors, self.form, packed, self._tally)
        return experts, stacks.stacked(state) if restacks else state, found

    def _from_parts(
        self, dtype: torch.dtype, device: torch.device | None, packed: bool
    ) -> tuple[Any, Any]:
        experts, state, found = self._state(packed)
        state |= expansion.converted(state, dtype) | mxfp4.placeholders(experts, dtype, device)
        model, report = self._from_state(lambda _: dict(state), dtype, device)
        if (stated := hub.load_generation_config(self.settings)) is not None:
            model.generation_config = transformers.GenerationConfig(
                eos_token_id=stated.get("eos_token_id")
            )
        # GPTQ writes a bias of zeros for a projection that has none.
        biases = (f"{name}.bias" for name in found)
        zeros = {expansion.identity(key) for key in biases if key in state and not state[key].any()}
        unexpected = report["unexpected_keys"]
        report["unexpected_keys"] = [k for k in unexpected if expansion.identity(k) not in zeros]
        expansion.attach_roundings(model, found)
        mxfp4.attach_experts(model, experts)
        self._facts = expansion.describe(self.form, found) if self.form else None
        self._facts = dict(mxfp4.FACTS) if experts else self._facts
        return model, report
