"""The four-regime check."""

from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_table
from ecusum_fast.evaluation.jobs import folder
from ecusum_fast.evaluation.reports.figures import synthetic_figure
from ecusum_fast.monitor.detectors import Detector, Martingale
from ecusum_fast.monitor.synthetic import Simulation, simulate
from ecusum_fast.settings import Score
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.files import atomic_write
from ecusum_fast.traces.storage.formats import write_document


def run(config: dict[str, Any], out: Path) -> None:
    folder.require_own(out, "synthetic")
    detector = Detector.build(config.pop("detector"), "detector")
    martingale = Martingale.parse({"delta": detector.delta, "tau": config.pop("band")}, "band")
    detectors: list[Detector] = (
        [detector] if isinstance(detector, Martingale) else [martingale, detector]
    )
    score = Score.parse(config.pop("score"), "score")
    result = simulate(Simulation.parse(config), score, detectors)
    write_document(out / configs.SUMMARY, {"command": "synthetic", **result})
    with atomic_write(out / "synthetic.png") as file:
        synthetic_figure(result).savefig(file, format="png", dpi=130)
    print("Streams with an alarm:")
    print_table(
        [
            {"regime": name, **{d.name: f"{regime[d.name]:.0%}" for d in detectors}}
            for name, regime in result["regimes"].items()
        ]
    )
