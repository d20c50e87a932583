"""`rescue=` in `rescore`: its replay, its table and its figure."""

from pathlib import Path

from ecusum_fast.cli.display import note_missing_entropy, print_table
from ecusum_fast.control.calibration.corpus import Corpus
from ecusum_fast.evaluation.analysis.rescue_replay import Pairs, replay_rescue
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import write_document

_SHOWN = "accuracy", "won_back", "rescued", "rescue_tokens", "mean_tokens"


def rescore_rescue(corpus: Corpus, pairs: Pairs, second: str, out: Path) -> None:
    from ecusum_fast.evaluation.reports.remedy_figures import rescue_figure
    from ecusum_fast.evaluation.reports.rendering import save_figure

    section: dict = {"traces": second} | replay_rescue(pairs, corpus.detector)
    summary = {"command": "rescore", **corpus.describe(), "n": len(pairs.tokens)}
    write_document(out / configs.SUMMARY, summary | {"rescue": section})
    for suffix in "png", "pdf":
        save_figure(rescue_figure(section), out / f"rescue.{suffix}")
    rows = {
        "the first model alone": section["first_alone"],
        f"{section['detector']} at tau={section['tau']:.4g}": section,
        "alarms by lot": section["by_lot"],
        f"a cap of {section['length_cap']['cap']:,} tokens": section["length_cap"],
        "the second model alone": section["second_alone"],
    }
    print_table([{"name": name} | {k: row.get(k) for k in _SHOWN} for name, row in rows.items()])
    print(f"The curves over all thresholds are in {out / 'rescue.png'}.")
    note_missing_entropy(corpus.has_entropy)
