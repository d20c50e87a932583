"""`vote=` in the commands: its replay, and how its figures are printed."""

from pathlib import Path
from typing import Any

from ecusum_fast.cli.display import print_table
from ecusum_fast.control.calibration.corpus import Corpus
from ecusum_fast.control.votes import Vote
from ecusum_fast.evaluation.analysis.vote_replay import polls_with_exits, read_polls, replay_votes
from ecusum_fast.traces.storage import configs
from ecusum_fast.traces.storage.formats import write_document

_SHOWN = "accuracy", "mean_samples", "mean_tokens"


def print_votes(section: dict[str, Any]) -> None:
    """Print a summary's `vote`, under the vote of all samples if that is known."""
    rows = [{"vote": section["name"], **{key: section[key] for key in _SHOWN}}]
    if baseline := section.get("all_samples"):
        rows[0] |= {"saving": section["tokens_saved"], "votes_changed": section["votes_changed"]}
        rows.insert(0, {"vote": "all samples", **baseline})
    print_table(rows)


def rescore_votes(corpus: Corpus, vote: Vote, out: Path) -> None:
    """Replay the vote, on samples that end as the corpus's exit would end them if it has one."""
    exit_section = None
    if corpus.exit.exits:
        for _ in corpus:  # Reading it gathers the probes.
            pass
        polls, tau = polls_with_exits(corpus.recorded, corpus.exit)
        is_fitted = corpus.exit.threshold is None
        exit_section = {"name": corpus.exit.name, "tau": tau, "fitted_on_these_traces": is_fitted}
    else:
        polls = read_polls(corpus.path)
    section = replay_votes(polls, vote) | {"exit": exit_section}
    summary = {"command": "rescore", "traces": corpus.settings.traces, "vote": section}
    write_document(out / configs.SUMMARY, summary)
    print_votes(section)
    if exit_section and exit_section["fitted_on_these_traces"]:
        print("The exit was fitted on these same traces. To hold them out, give a calibration.")
