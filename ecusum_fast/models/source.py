"""What the `model` settings name: a checkpoint's config, tokenizer, weights and adapter."""

import copy
import json
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ecusum_fast.errors import UsageError
from ecusum_fast.kernels.support.bnb import import_bitsandbytes
from ecusum_fast.models import hub
from ecusum_fast.models.adapter import ADAPTER_CONFIG, merge_adapter
from ecusum_fast.models.checkpoint import map_tensors, stored_dtype
from ecusum_fast.models.quantized import expansion, mxfp4
from ecusum_fast.models.quantized.deferred import Stored
from ecusum_fast.models.quantized.gguf import GgufFile
from ecusum_fast.models.quantized.gguf_tensors import Matrices
from ecusum_fast.models.quantized.packed import Packed
from ecusum_fast.settings import ModelSettings

logger = logging.getLogger(__name__)

# Where older GPTQ and AWQ checkpoints keep what config.json holds today.
_SIDE_FILES = {"quantize_config.json": "gptq", "quant_config.json": "awq"}
_WRAPPED = "qwen3_5", "qwen3_5_moe"  # multimodal types of which only the text model is built


def quantization_config(config: Any) -> dict[str, Any] | None:
    values = getattr(config, "quantization_config", None)
    return values if values is None or isinstance(values, dict) else values.to_dict()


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
        with self._shared():
            self.config = hub.load_config(self.settings, gguf)
        if self.gguf:
            self.gguf.complete(self.config)
        if self.config.model_type in _WRAPPED:
            self.config.text_config.tie_word_embeddings |= self.config.tie_word_embeddings
        values = None if self.gguf else quantization_config(self.config) or self._side_config()
        self.form = expansion.choose_format(values) if values else None
        self._facts: dict[str, Any] | None = None
        self._tally = expansion.Tally()

    def _take_adapter(self, settings: ModelSettings) -> None:
        if hub.find_file(settings, "config.json"):
            if self.adapter is None:
                logger.warning(
                    "merging the adapter that lies beside the weights. If they hold it already, "
                    "set model.adapter=none"
                )
                self.adapter = settings.path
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
        for name, method in _SIDE_FILES.items():
            # Each file that a repository lacks costs a request, so its name must give a reason.
            likely = (
                method in self.settings.path.lower() or Path(hub.locate(self.settings)).is_dir()
            )
            if likely and (path := hub.find_file(self.settings, name)):
                return {"quant_method": method} | json.loads(path.read_bytes())
        return None

    def _shared(self) -> AbstractContextManager:
        return self.gguf.shared() if self.gguf else nullcontext()

    @property
    def format(self) -> str | None:
        """Of quantized weights."""
        return "gguf" if self.gguf else self.form.name if self.form else None

    @property
    def stays_packed(self) -> bool:
        """NF4 has kernels of its own, which nothing can be merged into."""
        return self.format == "nf4" and not (self.adapter or self._holds_adapter)

    def plain_config(self) -> Any:
        config = copy.deepcopy(self.config)
        for part in (config, config.get_text_config()):
            vars(part).pop("quantization_config", None)
        return config

    def tokenizer(self) -> Any:
        with self._shared():
            tokenizer = hub.load_tokenizer(self._tokenizer_home, self._file)
        return self.gguf.mend(tokenizer) if self.gguf else tokenizer

    def packable(self) -> list[Stored]:
        """The matrices that kernels can read as they are, other than NF4's and MXFP4's."""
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
            wrapped = self.config.model_type in _WRAPPED
            own: dict[str, Any] = {"config": self._unwrapped_config()} if wrapped else {}
            if self.stays_packed:
                import_bitsandbytes()
                own["device_map"] = {"": device or "cpu"}  # transformers would take the first GPU.
            elif not self.adapter:
                with hub.reading(self.settings, "weights"):
                    dtype = stored_dtype(hub.locate(self.settings), self.settings.revision) or dtype
            model, report = self._pretrained(dtype, own)
        if missing := sorted(report["missing_keys"]):
            raise UsageError(
                f"'{self.settings.path}' lacks {len(missing)} weights, such as {missing[0]}"
            )
        return merge_adapter(model, str(Path(self.adapter).expanduser())) if self.adapter else model

    def _pretrained(self, dtype: torch.dtype, own: dict[str, Any]) -> tuple[Any, Any]:
        from transformers import AutoModelForCausalLM

        with hub.reading(self.settings, "weights", self._file) as arguments:
            return AutoModelForCausalLM.from_pretrained(
                **arguments, **own, dtype=dtype, output_loading_info=True
            )

    def _from_gguf(self, file: GgufFile, dtype: torch.dtype, packed: bool) -> tuple[Any, Any]:
        matrices = Matrices(packed, self._tally)
        if file.moves_only_rows:
            model, report = self._from_state(
                partial(file.state, matrices, dtype=dtype), dtype, None
            )
        else:
            config = self._unwrapped_config() if self.config.model_type in _WRAPPED else self.config
            with file.reading(matrices, dtype):
                model, report = self._pretrained(dtype, {"config": config, **file.options()})
        vars(model.config).pop("quantization_config", None)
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
        self, state_for: Callable[[Any], Any], dtype: torch.dtype, device: torch.device | None
    ) -> tuple[Any, Any]:
        """From tensors, not the folder, so that transformers adds no quantizer and no adapter."""
        from transformers import AutoModelForCausalLM

        with hub.reading(self.settings, "weights", self._file):
            with torch.device("meta"):
                skeleton = AutoModelForCausalLM.from_config(
                    self.plain_config(), trust_remote_code=self.settings.trust_remote_code
                )
            return type(skeleton).from_pretrained(
                None,
                config=skeleton.config,
                state_dict=state_for(skeleton),
                dtype=dtype,
                device_map=device and {"": device},
                output_loading_info=True,
            )

    def _state(self, packed: bool) -> tuple[dict[str, Any], dict[str, Any], dict[str, Packed]]:
        """MXFP4's experts, and `lazy_state` of the other tensors."""
        with hub.reading(self.settings, "weights"):
            tensors = map_tensors(hub.locate(self.settings), self.settings.revision)
        experts = mxfp4.take_experts(tensors) if self.format == "mxfp4" else {}
        return experts, *expansion.lazy_state(tensors, self.form, packed, self._tally)

    def _from_parts(
        self, dtype: torch.dtype, device: torch.device | None, packed: bool
    ) -> tuple[Any, Any]:
        from transformers import GenerationConfig

        experts, state, found = self._state(packed)
        state |= expansion.converted(state, dtype) | mxfp4.placeholders(experts, dtype, device)
        model, report = self._from_state(lambda _: dict(state), dtype, device)
        if hub.find_file(self.settings, "generation_config.json"):
            stated = hub.load_generation_config(self.settings)
            model.generation_config = GenerationConfig(eos_token_id=stated.get("eos_token_id"))
        # GPTQ writes a bias of zeros for a projection that has none.
        for key in set(report["unexpected_keys"]) & state.keys():
            if key.removesuffix(".bias") in found and state[key].any():
                raise UsageError(
                    f"'{self.settings.path}' has {key}, which its model has no use for"
                )
        expansion.attach_roundings(model, found)
        mxfp4.attach_experts(model, experts)
        self._facts = expansion.describe(self.form, found) if self.form else None
        self._facts = dict(mxfp4.FACTS) if experts else self._facts
        return model, report
