"""python -m bench suite=NAME [overrides]"""

import importlib
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from bench import output
from ecusum_fast.engine.models.hardware import choose_device, describe_device
from ecusum_fast.traces.storage.configs import package_versions


@hydra.main(config_path="conf", config_name="bench", version_base="1.3")
def main(config: DictConfig) -> None:
    device = choose_device(config.device, "auto")
    config.device = str(device)
    context = {
        "hardware": describe_device(device),
        "versions": package_versions(),
        "config": OmegaConf.to_container(config, resolve=True),
    }
    measurements = list(importlib.import_module(f"bench.suites.{config.suite.name}").run(config))
    print(output.save(Path(HydraConfig.get().runtime.output_dir), measurements, context))


if __name__ == "__main__":
    main()
