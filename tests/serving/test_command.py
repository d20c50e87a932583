"""`ecusum-fast serve` as a process: what it stores, how it stops, and how it lasts."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from ecusum_fast import read_traces
from tests.serving.running import LONG, TEXT, as_a_command
from tests.serving.test_guards import REFUSED, refuse


def test_sigterm_drains_and_the_kept_traces_are_a_run(chat_folder, cli, tmp_path):
    asked = {"prompt": list("abcd") * 10, "temperature": 1, "max_tokens": 400, "stop": "cc"}
    with as_a_command(chat_folder, tmp_path, "out=served", "policy=vanilla") as server:
        replies = server.ask(TEXT, asked)[1]["choices"]
        slow = server.send(TEXT, LONG | {"n": 4, "detector": "cycle", "tau": 7})
        server.wait_for(4)
        server.process.terminate()
        replies += json.load(slow.getresponse())["choices"]
        assert server.process.wait(60) == 0
    traces = list(read_traces("served"))
    assert sorted(trace.text for trace in traces) == sorted(reply["text"] for reply in replies)
    assert [trace.index for trace in traces] == list(range(44))
    assert len({(t.item_id, t.sample) for t in traces}) == 44
    assert len({t.item_id for t in traces}) == len({t.prompt for t in traces}) == 4
    assert traces[0].changes["sampling.max_new_tokens"] == 400

    cli("rescore", "traces=served", "healthy=finished", "out=rescored")
    fit = "calibrate", "traces=served", "healthy=finished", "detector=cycle", "detector.delta=0.2"
    assert "differ in their" in cli(*fit, "out=fitted").err
    origin = json.loads(Path("fitted/calibration.json").read_text())["origin"]
    assert (origin["temperature"], origin["top_p"]) == (None, 1)
    cli("report", "runs=served", "out=page")
    assert '"tau":7' in Path("page/report.html").read_text()
    summary = json.loads(Path("served/summary.json").read_text())
    assert (summary["n"], summary["accuracy"]) == (44, None) and summary["steps"] > 1000
    assert (
        "different settings"
        in cli("serve", f"model.path={chat_folder}", "port=0", "out=served", status=2).err
    )


@pytest.mark.slow
def test_a_killed_server_s_run_goes_on_with_its_calibration(chat_folder, cli, tmp_path):
    (tmp_path / "prompts.txt").write_text("\n".join("abcd"[i % 4] * (1 + i) for i in range(40)))
    settings = "out=served", "control=guard", "data.path=prompts.txt", "sampling.stop=[c]"
    asked = {"prompt": "a", "temperature": 0.25, "max_tokens": 9}
    with as_a_command(chat_folder, tmp_path, *settings) as server:
        assert "from 40 finished traces" in server.log.read_text()
        assert server.log.read_text().count("Loading") == 1
        server.ask(TEXT, asked)
        while not list(tmp_path.glob("served/traces/part*")):
            server.wait_for(0)
        server.process.kill()
    with as_a_command(chat_folder, tmp_path, *settings) as server:
        assert "Calibrating" not in server.log.read_text()
        server.ask(TEXT, asked)
    assert [(t.index, t.sample) for t in read_traces("served")] == [(0, 0), (1, 1)]
    cli("rescore", "traces=served", "healthy=finished", "out=r")
    assert json.loads(Path("r/summary.json").read_text())["origin"]["temperature"] == 0.25


@pytest.mark.parametrize(
    ("override", "reason"),
    [
        ("data=gsm8k", "only for calibration=auto"),
        ("calibration=auto", "Name some with data"),
        ("limits.max_tokens=5", "above limits.max_tokens"),
        ("limits.queue=0", "limits.queue=0"),
        ("executor.name=ray", "one engine"),
        ("-m", "takes no -m"),
    ],
)
def test_mistakes_stop_it_before_a_model_loads(cli, override, reason):
    assert reason in cli("serve", "model.path=/nowhere", "port=0", override, status=2).err
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_2000_requests_leave_no_page_no_memory_and_no_file(chat_folder, tmp_path):
    with as_a_command(chat_folder, tmp_path, "engine.kv_tokens=8192") as server:

        def one(number):
            stream = {"stream": number % 3 == 0}
            if number % 10 == 0:
                connection = server.send(TEXT, LONG | stream)
                server.ask(TEXT, {"prompt": "b", "max_tokens": 4})  # It is under way by then.
                return connection.close()
            if number % 10 == 1:
                assert refuse(server, REFUSED[number // 10 % len(REFUSED)][0])[0] == 400
                return None
            asked = {"prompt": f"{number} abcd" * 4, "max_tokens": 60, "stop": "ddd", **stream}
            connection = server.send(
                TEXT, asked | {"detector": ["ecusum", "redundancy"][number % 2]}
            )
            assert b'"finish_reason"' in connection.getresponse().read()
            return connection.close()

        process, sizes = psutil.Process(server.process.pid), []
        with ThreadPoolExecutor(32) as pool:
            for first in range(0, 2000, 500):
                list(pool.map(one, range(first, first + 500)))
                assert server.wait_for(0)["pages_held"] == 0
                sizes.append(process.memory_info().rss / 1e6)
    print("MB after each 500 requests:", sizes)
    assert sizes[-1] - sizes[0] < 15  # The heap grows in steps of up to 6 MB while it settles.
    assert "Traceback" not in server.log.read_text() and not list(tmp_path.iterdir())


def test_what_is_in_flight_when_the_drain_ends_gets_a_503(chat_folder, tmp_path):
    with as_a_command(chat_folder, tmp_path, "drain_seconds=0") as server:
        long = LONG | {"n": 60}
        whole, stream = server.send(TEXT, long), server.send(TEXT, long | {"stream": True})
        server.wait_for(120)
        server.process.terminate()
        events, response = stream.getresponse().read(), whole.getresponse()
        assert (response.status, json.load(response)["error"]["code"]) == (503, "shutting_down")
        assert b'"shutting_down"' in events and events.endswith(b"data: [DONE]\n\n")
        assert server.process.wait(60) == 0
    log = server.log.read_text()
    assert log.count("giving up 120 sequences") == 1 and "Traceback" not in log
