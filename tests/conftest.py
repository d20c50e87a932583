import gc
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import settings

from ecusum_fast import Decoder
from ecusum_fast.cli.doctor.random_model import byte_tokenizer
from ecusum_fast.cli.main import main
from ecusum_fast.evaluation.jobs.executors import release_executor
from ecusum_fast.kernels.forms import load_kernels
from tests.helpers import tiny_model

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"
GPU = pytest.param(("triton", "cuda"), id="gpu", marks=pytest.mark.gpu)
ASKS_FOR_A_GPU = re.compile(rb"mark\.gpu|[(,]\s*form[,)]")  # by the mark, or by the fixture below


def pytest_ignore_collect(collection_path, config):
    """A GPU machine often lacks what the server's and the readers' tests import."""
    in_tests = collection_path.is_relative_to(Path(__file__).parent)
    if in_tests and config.getoption("markexpr").split()[:1] == ["gpu"]:
        files = (
            collection_path.rglob("test_*.py") if collection_path.is_dir() else [collection_path]
        )
        return not any(ASKS_FOR_A_GPU.search(file.read_bytes()) for file in files) or None
    return None


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(autouse=True)
def only_marked_tests_see_a_gpu(request, monkeypatch):
    if not request.node.get_closest_marker("gpu"):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        monkeypatch.setattr("ecusum_fast.engine.models.hardware.why_no_gpu", lambda: None)


@pytest.fixture(scope="session", autouse=True)
def choices_of_the_tests_own(tmp_path_factory):
    """No test reads the user's kept kernel settings, or adds to them."""
    with pytest.MonkeyPatch.context() as patch:
        path = tmp_path_factory.mktemp("tuning") / "choices.json"
        patch.setattr("ecusum_fast.engine.startup.choices_file", lambda hardware: path)
        yield


@pytest.fixture(autouse=True)
def quick_collections():
    """Each load of a model collects garbage, and walking the libraries' objects takes 0.5 s."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Triton's interpreter patches the language for good, so real launches must come first."""
    for item in items:
        form = item.callspec.params.get("form") if hasattr(item, "callspec") else None
        if form == ("triton", "cpu") and item.get_closest_marker("slow_to_interpret"):
            item.add_marker("slow")
    items.sort(key=lambda item: item.get_closest_marker("gpu") is None)


@pytest.fixture(
    params=[*(pytest.param((n, "cpu"), id=n) for n in ("reference", "cpu", "triton")), GPU]
)
def form(request):
    """(kernels, device) for each form, and for Triton on a real device."""
    name, device = request.param
    if name == "triton":
        pytest.importorskip("triton")
    return load_kernels(name), torch.device(device)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the data and scripts in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def made_model(shared, request):
    """Build a stand-in model folder once, and keep it in pytest's cache."""

    def make(kind):
        folder = request.config.cache.mkdir("models") / kind
        with FileLock(f"{folder}.lock"):
            if not (folder / "complete").exists():
                script = shared / "tools" / "make_model.py"
                subprocess.run([sys.executable, script, kind, folder], check=True)
                (folder / "complete").touch()
        return str(folder)

    return make


@pytest.fixture(scope="session")
def r1_traces(shared, made_model, tmp_path_factory):
    """The target model's traces on MATH-500, as JSON Lines."""
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(f"{made_model('r1-tiny')}/tokenizer.json")
    files = sorted((shared / "data" / "r1-traces").glob("*.json"))
    with (path := tmp_path_factory.mktemp("r1") / "r1.jsonl").open("w") as out:
        for row in (row for file in files for row in json.loads(file.read_text())):
            ids = tokenizer.encode(row["generated_text"], add_special_tokens=False).ids
            labels = {
                "correct": row["metrics"]["extractive_match"],
                "truncated": len(ids) >= 30_000,
            }
            print(json.dumps({"item_id": row["full_prompt"], "token_ids": ids, **labels}), file=out)
    return path


@pytest.fixture(scope="session")
def tokenizer():
    return byte_tokenizer(eos_token="<eos>")


@pytest.fixture(scope="session")
def decoder(tokenizer):
    return Decoder(tiny_model(), tokenizer, device="cpu")


@pytest.fixture(scope="session")
def tiny_folder(tmp_path_factory, tokenizer):
    folder = tmp_path_factory.mktemp("tiny")
    tiny_model("llama").save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def tiny_run(tiny_folder):
    """Overrides for a run of a fraction of a second, in which most sequences alarm."""
    settings = "data=demo precision=fp32 device=cpu sampling.max_new_tokens=60 detector.mu0=0.02"
    return [f"model.path={tiny_folder}", *settings.split(), "detector.tau=0.6"]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process, from an empty folder; return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    yield run
    release_executor()
