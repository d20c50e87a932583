import csv
import json

import datasets
import pytest

from ecusum_fast import UsageError, grade
from ecusum_fast.tasks.problems.items import Item
from ecusum_fast.tasks.problems.sources import DataSettings, load_items

GPQA = {"Question": "Which?", "Correct Answer": "right "}
GPQA |= {f"Incorrect Answer {number}": f"wrong {number}" for number in (1, 2, 3)}
ROWS = {
    "gsm8k": (
        {"question": "q", "answer": "2 + 2\n#### 1,004"},
        "1,004",
        ("openai/gsm8k", "main", "test"),
    ),
    "math500": (
        {"problem": "q", "solution": r"\boxed{3,5}", "answer": "3,5", "unique_id": "x"},
        "3,5",
        ("HuggingFaceH4/MATH-500", None, "test"),
    ),
    "aime": (
        {"id": 60, "problem": "q", "solution": "s", "answer": "025"},
        "025",
        ("HuggingFaceH4/aime_2024", None, "train"),
    ),
}


@pytest.mark.parametrize("name", ROWS)
def test_the_hub_and_every_kind_of_local_copy_give_the_same_items(name, tmp_path, monkeypatch):
    row, gold, source = ROWS[name]
    rows = datasets.Dataset.from_list([row] * 2)
    monkeypatch.setattr(datasets, "load_dataset", lambda *a, split: {source: rows}[*a, split])
    datasets.DatasetDict({source[2]: rows}).save_to_disk(tmp_path / "saved")
    rows.to_parquet(tmp_path / "clone" / "main" / f"{source[2]}-00000.parquet")
    rows.select([0]).to_parquet(tmp_path / "clone" / "main" / "other-00000.parquet")
    (tmp_path / "copy.jsonl").write_text(f"{json.dumps(row)}\n" * 2)
    for path in None, *(str(tmp_path / copy) for copy in ("saved", "clone", "copy.jsonl")):
        assert load_items(DataSettings(name=name, path=path, offset=1), 0) == [Item("1", "q", gold)]


def test_gpqa_shuffles_its_choices_by_seed(tmp_path):
    with (tmp_path / "gpqa_diamond.csv").open("w") as file:
        csv.writer(file).writerows([GPQA.keys(), *[GPQA.values()] * 30])
    settings = DataSettings(name="gpqa", path=str(tmp_path))
    items = load_items(settings, 0)
    assert items == load_items(settings, 0) != load_items(settings, 1)
    assert {item.gold for item in items} == set("ABCD")
    for item in items:
        assert f"({item.gold}) right\n" in item.question and item.question.count("wrong") == 3
        assert grade(rf"\boxed{{{item.gold}}}", item.gold, item.grader)


@pytest.mark.parametrize(
    ("error", "hint"),
    [
        (ConnectionError("Couldn't reach the Hub"), "network"),
        (OSError("is a gated dataset"), "hf auth login"),
    ],
)
def test_hub_failures_name_the_fix(monkeypatch, cli, error, hint):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(datasets, "load_dataset", fail)
    message = cli("eval", "data=gpqa", status=2).err
    assert hint in message and "data.path" in message
    with pytest.raises(UsageError, match="someone/their-set"):
        load_items(DataSettings(name="file", path="someone/their-set"), 0)
