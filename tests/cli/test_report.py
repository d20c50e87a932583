import json
import shutil

import pytest
from pyarrow import Table, parquet

from ecusum_fast import read_traces

HOSTILE = "</script><script>window.ran = 1</script><img src=x onerror='window.ran = 1'><!-- {{ 1 }}"


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        # No name resolves, so the browser's own background requests go nowhere.
        options = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
        yield driver.chromium.launch(executable_path=browser, args=options).new_page()


@pytest.mark.slow
def test_the_report_is_self_contained_and_model_text_stays_text(cli, tiny_run, tmp_path, page):
    row = {"question": HOSTILE, "answer": "</script><script>window.ran=1</script>"}
    (tmp_path / "d.jsonl").write_text(json.dumps(row))
    data = "data=file", "data.path=d.jsonl", "detector.tau=0.1", "policy.backtrack=9"
    cli(
        "eval", "-m", *tiny_run, *data, "detector.mu0=0.02,0.9", "detector.lambda=0.25,0.5", "out=s"
    )
    table = parquet.read_table(file := tmp_path / "s/0/traces/traces.parquet")
    (row,) = table.to_pylist()
    row["pieces"][0] = row["interventions"][0]["dropped"]["pieces"][0] = HOSTILE
    parquet.write_table(Table.from_pylist([row], table.schema), file)
    cli("report", "runs=[s]", "out=r")

    problems, requests = [], []
    page.on("pageerror", problems.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url := (tmp_path / "r" / "report.html").as_uri())
    (trace,) = read_traces("s/0")
    assert page.evaluate("window.ran") is None
    assert page.text_content("#prompt") == HOSTILE
    assert page.locator("#text > span").all_text_contents() == trace.pieces
    dropped = [block.locator("span").all_text_contents() for block in page.locator("details").all()]
    assert sorted(dropped) == sorted(step.dropped.pieces for step in trace.interventions)
    assert page.locator("#curve .dropped").count() == len(trace.interventions) > 0
    assert page.locator("#results tbody tr").count() == 5  # The cells, and their vanilla run.
    assert page.locator("img.heat").count() == 1
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    page.select_option("#run", index=3)
    assert page.locator("details").count() == 0
    assert problems == [] and [r for r in requests if not r.startswith("data:")] == [url]
