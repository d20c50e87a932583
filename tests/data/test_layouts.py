"""Data as public sets lay it out."""

import csv
import json

import datasets
import pytest

from ecusum_fast import UsageError
from ecusum_fast.tasks.problems.sources import DataSettings, load_items

TEN = [f"choice {number}" for number in range(10)]
USER = {"role": "user", "content": "2 + 2?"}


@pytest.fixture(params=["jsonl", "csv", "parquet"])
def load(request, tmp_path):
    """Rows through each kind of file. A CSV holds lists and objects as pandas writes them."""

    def run(*rows, graded=True, **settings):
        path = tmp_path / f"rows.{request.param}"
        if request.param == "parquet":
            datasets.Dataset.from_list(list(rows)).to_parquet(path)
        elif request.param == "csv":
            with path.open("w") as file:
                csv.writer(file).writerows([rows[0].keys(), *(row.values() for row in rows)])
        else:
            path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        return load_items(DataSettings(**{"name": "file", "path": str(path)} | settings), 0, graded)

    return run


def golds(items):
    return [item.gold for item in items]


def asked(answers, **columns):
    return [{"question": "q", **columns, "answer": answer} for answer in answers]


@pytest.fixture
def folder(tmp_path):
    def run(*names, **settings):
        for name in names:
            (path := tmp_path / name).parent.mkdir(exist_ok=True)
            rows = datasets.Dataset.from_list([{"question": name, "answer": "1"}])
            getattr(rows, f"to_{path.suffix[1:].removesuffix('l')}")(path)
        items = load_items(DataSettings(**{"name": "file", "path": str(tmp_path)} | settings), 0)
        return [item.question for item in items]

    return run


@pytest.mark.parametrize(
    ("names", "settings", "message"),
    [
        (["train.jsonl"], {"split": "test"}, "split 'test'. It holds train.jsonl"),
        (["main/train-00000-of-00001.parquet"], {"name": "gsm8k"}, "split 'test'.*main/train"),
        (["latest_train.jsonl"], {"split": "test"}, "latest_train"),
        (["gpqa_main.csv"], {"name": "gpqa"}, "subset 'gpqa_diamond'. It holds gpqa_main.csv"),
        (["test-00000-of-00002.parquet"], {}, "should hold 2 shards"),
        (["a/test.jsonl", "b/test.jsonl"], {}, "name one data file"),
    ],
)
def test_a_folder_without_the_right_file_is_refused(folder, names, settings, message):
    with pytest.raises(UsageError, match=message):
        folder(*names, **settings)


def test_shards_are_read_in_order(folder):
    shards = [f"data/test-0000{index}-of-00002.parquet" for index in range(2)]
    assert folder(*shards, "data/train-00000-of-00001.parquet", "dataset_infos.json") == shards


@pytest.mark.parametrize(("name", "file"), [("gsm8k", "copy.jsonl"), ("aime25", "train.jsonl")])
def test_the_one_file_of_a_set_may_have_another_name(folder, name, file):
    assert folder(file, name=name) == [file]


def test_the_short_answer_is_preferred_and_prose_is_not_taken_silently(load, caplog):
    row = {"problem": "q", "solution": "We add the two numbers and then we find that it is 4."}
    assert golds(load(row | {"expected_answer": "4"})) == ["4"]
    with pytest.raises(UsageError, match="'solution' are prose"):
        load(row)
    assert "are prose" not in caplog.text
    with pytest.raises(UsageError, match="'solution' are prose"):
        load(row, answer_column="solution")
    load(*asked([row["solution"], "4"]))
    assert caplog.text.count("are prose") == 1


def test_golds_in_solutions_and_in_lists(load):
    written = ["#### Step 2\nSo \\boxed{42}.", "\\boxed{42}\n#### Check\nYes.", "6 * 7\n#### 42"]
    written += ["#### 42\nThe answer is: 42", "['42']", '["42"]', r"['\frac12']", "[1, 2]"]
    assert golds(load(*asked(written))) == [*["42"] * 6, r"\frac12", "[1, 2]"]
    assert golds(load(*asked([["42"], [r"\frac12"]]))) == ["42", r"\frac12"]
    with pytest.raises(UsageError, match="holds a list"):
        load(*asked([["1", "2"]]))


@pytest.mark.parametrize("cell", ["n/a", "N/A", "NaN", "#DIV/0!", "#N/A", "#VALUE!", "null"])
def test_a_spreadsheet_s_missing_values_are_empty_answers(load, cell):
    with pytest.raises(UsageError, match="'answer' is empty"):
        load(*asked(["1", cell, "2"]))


@pytest.mark.parametrize("last", [("", "Total"), ("Total", ""), ("", "")])
def test_a_row_of_totals_is_left_out(load, caplog, last):
    rows = [("a", "q", "1"), ("b", "Total of 1 and 1?", "2"), (*last, "3")]
    items = load(*(dict(zip(("id", "question", "answer"), row, strict=True)) for row in rows))
    assert golds(items) == ["1", "2"] and "row of totals" in caplog.text


def test_letters_in_any_form(load):
    items = load(*asked(["(C)", "c", "J", r"\boxed{B}", "D) 4 eV"]))
    assert golds(items) == list("CCJBD") and {item.grader for item in items} == {"choice"}
    assert {item.grader for item in load(*asked(["i", "e"]))} == {"math"}
    with pytest.raises(UsageError, match="needs a letter"):
        load(*asked(["A", "2"]), grader="choice")


@pytest.mark.parametrize(
    "answers", [[0, 9], [1, 10], ["a", "(J)"], [TEN[0], TEN[9]]], ids=lambda a: str(a[1])
)
def test_an_answer_names_one_of_ten_choices(load, answers):
    items = load(*asked(answers, choices=TEN))
    assert golds(items) == ["A", "J"] and items[0].grader == "choice"
    assert "\n(A) choice 0\n" in items[0].question and "\n(J) choice 9\n" in items[0].question


def test_other_layouts_of_choices(load):
    expected = load(*asked(["B"], options=["x", "y", "z"]))
    arc = {"text": ["x", "y", "z"], "label": ["1", "2", "3"]}
    assert load({"question": "q", "choices": arc, "answerKey": "2"}) == expected
    assert load(*asked(["B"], A="x", B="y", C="z")) == expected
    assert load(*asked(["B"], a="x", b="y", c="z", d="")) == expected
    assert load(*asked(["B"], options=["A)x", "B) y", "C. z"])) == expected
    listed = {"question": "q A. x B. y", "options": ["x", "y"], "answer": "B"}
    assert load(listed)[0].question == listed["question"]


def test_choices_that_do_not_settle_the_answer(load):
    rows = asked(["1", "0"], choices=["1", "0"])
    with pytest.raises(UsageError, match="data.answer_format"):
        load(*rows)
    assert golds(load(*rows, answer_format="text")) == ["A", "B"]
    assert golds(load(*rows, choices_column="none")) == ["1", "0"]
    with pytest.raises(UsageError, match="'7' names none of its choices"):
        load(*asked([0, 7], choices=["x", "y"]))


def test_chats_and_dotted_names(load):
    chat = [{"role": "system", "content": "Be brief."}, USER]
    (item,) = load({"prompt": chat, "reward_model": {"style": "rule", "ground_truth": "4"}})
    assert (item.messages, json.loads(item.question), item.gold) == (chat, chat, "4")
    with pytest.raises(UsageError, match="unknown role 'usr'"):
        load({"messages": [USER | {"role": "usr"}], "answer": "4"})
    nested = {"messages": [USER | {"role": "User "}], "meta": {"uid": "x", "golds": ["3", "4"]}}
    (item,) = load(nested, answer_column="meta.golds.1", id_column="meta.uid")
    assert (item.id, item.question, item.gold) == ("x", "2 + 2?", "4")
    with pytest.raises(UsageError, match="no column 'meta.gold'"):
        load(nested, answer_column="meta.gold")
    with pytest.raises(UsageError, match="message 1 needs a role, and text"):
        load({"messages": [{"role": "user", "content": None}], "answer": "4"})


def test_the_assistant_s_reply_is_the_gold_and_no_part_of_the_prompt(load):
    (item,) = load({"messages": [USER, {"role": "assistant", "content": r"So \boxed{4}."}]})
    assert (item.messages, item.gold) == ([USER], "4")


@pytest.mark.parametrize(("suffix", "record"), [("jsonl", [USER]), ("json", {"messages": [USER]})])
def test_one_chat_is_not_taken_for_a_table(tmp_path, suffix, record):
    (path := tmp_path / f"chat.{suffix}").write_text(json.dumps(record))
    (item,) = load_items(DataSettings(name="file", path=str(path)), 0, graded=False)
    assert item.messages == [USER]


def test_aime_2025_and_mmlu_pro(monkeypatch):
    pro = {"question_id": 70, "question": "q", "options": TEN, "answer": "I", "answer_index": 8}
    hub = {
        ("math-ai/aime25", None, "test"): [{"problem": "q", "answer": "70", "id": "0"}],
        ("TIGER-Lab/MMLU-Pro", None, "test"): [pro | {"cot_content": "", "category": "math"}],
    }
    monkeypatch.setattr(datasets, "load_dataset", lambda *a, split: hub[*a, split])
    assert golds(load_items(DataSettings(name="aime25"), 0)) == ["70"]
    (item,) = load_items(DataSettings(name="mmlu_pro"), 0)
    assert (item.gold, item.grader) == ("I", "choice") and "(I) choice 8" in item.question
