import math

import pytest

from ecusum_fast import read_traces
from tests.cli.test_report import page

__all__ = ["page"]


@pytest.mark.slow
def test_each_probe_stands_where_it_was_taken(cli, run, tmp_path, page):
    cli("eval", *run, "policy=vanilla", "exit=probe", "exit.tau=-0.02", "data.limit=1", "out=run")
    cli("report", "runs=run", "out=page")
    page.goto((tmp_path / "page" / "report.html").as_uri())
    (trace,) = read_traces("run")
    children = page.locator("#text > span, #text > .probe")
    kinds, texts = (
        children.evaluate_all("all => all.map(e => e.tagName)"),
        children.all_text_contents(),
    )
    shown = [(kinds[:i].count("SPAN"), texts[i]) for i, kind in enumerate(kinds) if kind == "MARK"]
    assert shown == [
        (p.position, f"{p.answer} · {math.exp(p.confidence):.3f}") for p in trace.probes
    ]
    assert len(shown) > 1 and page.locator(".probe.exit").all_text_contents() == [shown[-1][1]]
