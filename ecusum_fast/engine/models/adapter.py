"""Merge a LoRA adapter into a model's weights, through peft."""

from pathlib import Path
from typing import Any

from ecusum_fast.errors import UsageError, first_line
from ecusum_fast.kernels.support.bnb import import_bitsandbytes

ADAPTER_CONFIG = "adapter_config.json"


def merge_adapter(model: Any, location: str) -> Any:
    """`model` is changed. Every tensor of the adapter must find its place, and the reverse."""
    import_bitsandbytes()  # peft would import it, and let it reach the network.
    from peft import PeftConfig, PeftModel

    try:
        config: Any = PeftConfig.from_pretrained(location)
        if config.peft_type != "LORA":
            raise UsageError(f"it is of type {config.peft_type.value}, and only LoRA is merged")
        wrapped = PeftModel(model, config)
        report = wrapped.load_adapter(location, "default", torch_device="cpu")
        if stray := [*report.unexpected_keys, *report.missing_keys]:
            raise UsageError(f"it does not fit this model, as at {stray[0]}")
        return wrapped.merge_and_unload(safe_merge=True).eval()
    except Exception as error:  # Hub clients, peft and file parsers share no base class.
        hint = "" if Path(location).is_dir() else " Give a folder or a hub name."
        lines = str(error).strip().splitlines()
        reason = lines[1].strip() if "state_dict" in first_line(error) else first_line(error)
        raise UsageError(f"cannot merge the adapter '{location}': {reason}.{hint}") from error
