"""The whole protocol: calibrate, run every arm, compare and report."""

from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_comparison, print_table
from ecusum_fast.cli.exits import save_curves
from ecusum_fast.cli.jobs import with_checkpoint_sampling
from ecusum_fast.evaluation.analysis.labels import REMEDIES
from ecusum_fast.evaluation.jobs.summary import require_few_errors
from ecusum_fast.evaluation.study.plan import Study
from ecusum_fast.evaluation.study.protocol import run_study


def run(config: dict[str, Any], out: Path) -> None:
    summary = run_study(Study.from_config(with_checkpoint_sampling(config)), out)
    print_comparison(summary["runs"])
    if summary["models"]:
        print("Each model without the controller, against the first:")
        print_comparison(summary["models"])
    for name, curves in summary["exits"].items():
        save_curves(curves, out / "-".join(["exits", *name.split()[:-1]]))
    for model, rows in summary["remedies"].items():
        print(f"The remedies for {model}, against vanilla and against their controls:")
        print_table([{key: row.get(key) for key in ("name", *REMEDIES)} for row in rows])
    if summary["remedies"]:
        print(f"Accuracy against cost is in {out / 'remedies.pdf'}.")
    print(out / "report.html")
    for row in summary["runs"]:
        require_few_errors(row["name"], row)
