"""The audit as users run it: live on servers and checkpoints, and on stored outputs."""

import csv
import json
import re
from contextlib import ExitStack
from pathlib import Path

import pytest

import ecusum_fast
from ecusum_fast import read_traces
from ecusum_fast.errors import UsageError
from ecusum_fast.evaluation.audit import live
from ecusum_fast.evaluation.audit.settings import candidate_jobs
from ecusum_fast.evaluation.jobs.job import Job
from ecusum_fast.policies import Rescue
from tests.audit.conftest import sayer
from tests.cli.test_report import page  # noqa: F401
from tests.helpers import tiny_model
from tests.puppets import stage
from tests.remote import mocks

ODD_NAMES = ["=a&b", "_c|d", "<e>$ 5%"]
HOSTILE = "<img src=x onerror=document.title=1>"


def right(number):
    return f"So \\boxed{{{number}}}"


def broken(number):
    """A fifth each are right, loop, hold no answer, are wrong, and never leave the reasoning."""
    lines = right(number), "So " + "on and " * 20, f"So {HOSTILE[:8]}", right(-1), "<open>Hmm"
    return lines[number % 5]


@pytest.fixture
def servers(tmp_path, monkeypatch):
    monkeypatch.setattr("ecusum_fast.remote.replicas.FIRST_REST_SECONDS", 0.01)
    think = stage("think")
    with ExitStack() as stack:

        def start(line_for):
            logits = mocks.scripted(think, sayer(line_for))
            return stack.enter_context(mocks.Vllm(think.tokenizer, logits))

        start.keys = f"model.path={think.save(tmp_path / 'model')}", "sampling.max_new_tokens=40"
        yield start


def read(path):
    return json.loads(Path(path).read_text())


def test_a_live_audit_stops_early_and_resumes(cli, problems, servers, monkeypatch):
    monkeypatch.setattr(live, "FIRST_STAGE_ITEMS", 40)
    good, same, bad = servers(right), servers(right), servers(broken)
    candidates = f"[{{name:bad,remote_url:'{bad.url}'}},{{name:same,remote_url:'{same.url}'}}]"
    keys = *problems(400), *servers.keys, f"remote.url={good.url}", "remote.concurrency=8"
    keys += f"candidates={candidates}", "margin=0.1", "by=kind", "remote.retries=0", "monitor=false"

    async def die(body, count):
        if len(same.requests) > 60:
            raise mocks.Failure(503)

    same.hook = die
    assert "is down" in cli("audit", *keys, "out=a", status=2).err
    same.hook, asked = None, len(bad.requests)
    printed = cli("audit", *keys, "out=a").out
    assert len(bad.requests) - asked <= 8  # Those are the checks of its server.
    audit = read("a/audit.json")
    worse, alike = audit["candidates"]
    assert (worse["verdict"], alike["verdict"]) == ("worse", "no_worse")
    assert worse["items_used"] < 30 and 40 < alike["items_used"] < 150
    assert len([*read_traces("a/candidates/bad")]) <= 40
    assert len([*read_traces("a/candidates/same")]) < 200
    assert printed.startswith("bad is worse by") and "Ship same" in printed

    numbers = list(map(int, live.audit_order(map(str, range(400)), 0)[: worse["items_used"]]))
    shares = [-sum(n % 5 == kind for n in numbers) / len(numbers) for kind in range(1, 5)]
    causes = [worse["causes"][cause] for cause in ("loop", "no_answer", "wrong", "no_reply")]
    assert causes == pytest.approx(shares)
    assert sum(worse["causes"].values()) == pytest.approx(worse["difference"]["value"])
    assert [row["name"] for row in worse["by"]] == ["a", "b"]
    assert audit["noise"] == {"items": 40, "flipped": 0, "difference": 0}
    assert worse["kl"] is None and audit["ship"]["guard"]["tau"] > 0
    assert audit["ship"]["length_cap"]["cap"] == len(right(399)) + 1


def test_each_server_gets_only_its_own_key(cli, problems, servers, monkeypatch):
    for suffix, key in ("", "a"), ("_MY_PROD", "b"), ("_OTHER", "c"):
        monkeypatch.setenv(f"ECUSUM_REMOTE_KEY{suffix}", key)
    reference, *others = (servers(right) for _ in range(4))
    names = "name:my-prod", "name:named,remote_key_name:other", "name:keyless"
    candidates = (f"{{{n},remote_url:'{s.url}'}}" for n, s in zip(names, others, strict=True))
    keys = *problems(4), *servers.keys, f"remote.url={reference.url}", "monitor=false"
    cli("audit", *keys, f"candidates=[{','.join(candidates)}]", "out=audit")
    sent = [{each.get("Authorization") for each in s.headers} for s in (reference, *others)]
    assert sent == [{"Bearer a"}, {"Bearer b"}, {"Bearer c"}, {None}]


@pytest.mark.parametrize(
    ("reference_url", "variables"),
    [(None, {"rescuer": "", "b": "_B"}), ("http://a", {"a": "", "rescuer": "_RESCUE", "b": "_B"})],
)
def test_a_rescue_s_server_has_one_key_of_its_own_in_an_audit(reference_url, variables):
    keys = {"model": {"path": "m"}, "remote": {"url": reference_url}, "policy": Rescue()}
    reference = Job.parse(keys | {"rescue": {"remote_url": "http://rescuer"}})
    entries = [{"name": name, "remote_url": "http://b"} for name in ("b", "b again")]
    jobs = candidate_jobs(reference, [*entries, {"name": "local", "precision": "nf4"}]).values()
    servers = [s for job in (reference, *jobs) for s in (job.remote, job.second_job().remote)]
    assert {(server.urls[0], server.key_variable) for server in servers if server.url} == {
        (f"http://{host}", f"ECUSUM_REMOTE_KEY{suffix}") for host, suffix in variables.items()
    }
    with pytest.raises(UsageError, match="another server's key, ECUSUM_REMOTE_KEY_B"):
        candidate_jobs(reference, [entries[0], {"name": "B", "remote_url": "http://c"}])


def test_a_verdict_that_comes_early_spares_the_reference_too(cli, problems, servers, monkeypatch):
    monkeypatch.setattr(live, "FIRST_STAGE_ITEMS", 40)
    keys = *problems(90), *servers.keys, f"remote.url={servers(right).url}", "sampling.n=3"
    keys += "vote=exact", "monitor=false"
    bad = f"candidates=[{{name:bad,remote_url:'{servers(broken).url}'}}]"
    assert "Keep reference" in cli("audit", *keys, bad, "noise=false", "out=a").out
    assert len([*read_traces("a/reference")]) == 2 * 40
    cli("eval", *keys, "out=a/reference")
    assert read("a/reference/summary.json")["vote"]["items"] == 90


def test_precisions_caches_and_files_get_a_divergence_and_a_cost(cli, tiny_run, tokenizer):
    other = tiny_model("llama")
    other.lm_head.weight.data *= 3
    other.save_pretrained("other"), tokenizer.save_pretrained("other")
    candidates = "{name:nf4,precision:nf4},{name:kv4,kv_dtype:int4},{name:Other one,path:other}"
    keys = *tiny_run[:5], "data.limit=4", f"candidates=[{candidates}]", "kl_traces=2"
    assert "gets only 0.0% right" in cli("audit", *keys, "out=a").out
    audit = read("a/audit.json")
    nf4, kv4, file = audit["candidates"]
    assert 0 < max(nf4["kl"], kv4["kl"]) < file["kl"] and file["divergence"]["n"] == 2
    whole = audit["reference"]["memory_bytes"]
    assert kv4["memory_bytes"] < nf4["memory_bytes"] < file["memory_bytes"] == whole
    assert all(each["tokens_per_second"] > 0 for each in audit["candidates"])
    assert "Tokens that gained most" in Path("a/audit.html").read_text()

    cli("audit", "runs=[a/reference,a/candidates/nf4]", "by=answer", "out=b")
    (again,) = read("b/audit.json")["candidates"]
    assert (again["difference"]["value"], again["items"]) == (nf4["difference"]["value"], 4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("margin=0.1", "either candidates"),
        ("candidates=[{precision:nf4}]", "a name of its own"),
        ("candidates=[{name:a,precison:nf4}]", "Did you mean 'precision'"),
        ("candidates=[{name:a,precision:nf3}]", "the candidate a: precision='nf3'"),
        ("candidates=[{name:a,path:./nowhere}]", "the candidate a: model.path"),
        ("candidates=[{name:a}] by=topic", "unknown column 'topic'"),
        ("runs=[x,y]", "no file or folder 'x'"),
    ],
)
def test_a_mistake_shows_before_anything_is_decoded(keys, message, cli, tiny_run):
    assert message in cli("audit", *tiny_run[:5], *keys.split(), "out=a", status=2).err
    assert not [*Path().rglob("*.parquet")]


def write_outputs(name, numbers, line_for):
    rows = [
        {"id": n, "text": line_for(n), "gold": n, "finish_reason": "stop", "topic": HOSTILE}
        for n in numbers
    ]
    Path(name).write_text("\n".join(map(json.dumps, rows)))


@pytest.fixture
def outputs(cli):
    write_outputs("a.jsonl", range(60), lambda n: f"Let me see. {right(n)}")
    write_outputs("b.jsonl", range(20, 90), lambda n: f"Let me think. {HOSTILE} {right(n % 2 * n)}")
    Path("c.csv").write_text("Item ID;Correct\n\n" + "".join(f"{n};TRUE\n" for n in range(60)))
    names = ",".join(f"'{name}'" for name in ODD_NAMES)
    return cli("audit", "runs=[a.jsonl,b.jsonl,c.csv]", f"names=[{names}]", "by=topic", "out=a").out


def test_other_engines_outputs_are_compared_on_the_items_that_they_share(outputs):
    worse, same = read("a/audit.json")["candidates"]
    assert "compared on the 40 that they share" in outputs
    assert (worse["verdict"], worse["difference"]["value"], worse["items"]) == ("worse", -0.5, 40)
    assert worse["items_used"] < 40 and worse["causes"]["wrong"] == -0.5
    assert same["verdict"] == "undecided" and same["items_needed"] > 60


def test_a_model_that_only_loops_is_not_shipped_however_weak_the_reference(cli):
    write_outputs("a.jsonl", range(300), lambda n: right(n if n % 20 == 0 else -1))
    write_outputs("b.jsonl", range(300), lambda n: right(n) if n % 20 == 0 else "on and " * 30)
    printed = cli("audit", "runs=[a.jsonl,b.jsonl]", "out=a").out
    assert "no worse" in printed and "But it loops in 95% of its samples, against 0%." in printed
    assert read("a/audit.json")["ship"]["name"] == "a"


def assert_names_stay_text(folder):
    rows = list(csv.reader(Path(folder, "table.csv").read_text("utf-8-sig").splitlines()))
    assert [row[0] for row in rows[1:]] == ["'=a&b", "_c|d", "<e>$ 5%"]
    lines = Path(folder, "table.md").read_text().splitlines()
    assert [re.split(r"(?<!\\)\|", line)[1] for line in lines[2:]] == [
        r" =a\&b ", r" \_c\|d ", r" \<e\>\$ 5% "
    ]  # fmt: skip
    lines = Path(folder, "table.tex").read_text().splitlines()[4:7]
    assert [line.split(" & ")[0] for line in lines] == [
        r"=a\&b", r"\_c\textbar{}d", r"\textless{}e\textgreater{}\$ 5\%"
    ]  # fmt: skip
    assert not any(re.search(r"(?<!\\)%", line) for line in lines)


def test_names_stay_text_in_every_table(outputs):
    assert_names_stay_text("a")
    assert Path("a/audit.pdf").read_bytes().startswith(b"%PDF")


def test_compare_and_report_take_names_and_compare_a_column(problems, servers):
    keys = *problems(10), *servers.keys, "monitor=false"
    for name, line_for in ("a", right), ("b", broken), ("c", right):
        ecusum_fast.evaluate(*keys, remote_url=servers(line_for).url, out=name)
    result = ecusum_fast.compare(runs=["a", "b", "c"], names=ODD_NAMES, by="Kind", out="d")
    assert result == read("d/summary.json") and result["baseline"] == ODD_NAMES[0]
    assert [(row["name"], row["accuracy"]) for row in result["runs"][1]["by"]] == [
        ("a", 0.2),
        ("b", 0.2),
    ]
    assert_names_stay_text("d")
    assert Path("d/accuracy.pdf").exists() and Path("d/breakdown.tex").exists()
    with pytest.raises(ecusum_fast.UsageError, match="names must hold 3"):
        ecusum_fast.compare(runs=["a", "b", "c"], names=["x", "y"], out="d")


@pytest.mark.slow
def test_the_page_answers_first_and_shows_where_traces_part(outputs, page):  # noqa: F811
    problems, requests = [], []
    page.on("pageerror", problems.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url := Path("a/audit.html").resolve().as_uri())
    first = page.locator("#verdicts li").first
    assert first.inner_text() == "_c|d is worse by 50 points, mostly because its answers are wrong."
    assert (
        first.bounding_box()["y"] < 150 and page.locator("#figure").bounding_box()["height"] > 200
    )
    page.locator(".flip summary").first.click()
    shared, left, right_side = page.locator(".flip").first.locator(".written").all()
    assert shared.inner_text() == "Let me " and left.inner_text().startswith("see.")
    assert HOSTILE in right_side.inner_text()
    boxes = left.bounding_box(), right_side.bounding_box()
    assert boxes[0]["y"] == boxes[1]["y"] and boxes[0]["x"] + boxes[0]["width"] <= boxes[1]["x"]
    assert "Keep =a&b" in page.locator("#ship").inner_text()
    assert page.locator("img").count() == 1 and not problems
    assert {each for each in requests if not each.startswith("data:")} == {url}
