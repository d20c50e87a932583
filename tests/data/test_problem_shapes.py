"""Problems whose parts stand in several columns, and files as other programs spoil them."""

import gzip
import json
import logging
import tracemalloc

import pytest

from ecusum_fast import UsageError
from ecusum_fast.tasks.problems.sources import DataSettings, load_items
from ecusum_fast.tasks.reading import limits
from tests.data.test_layouts import asked, golds, load

__all__ = ["load"]

SHOWN = "Which floats?\n\n(A) iron\n(B) cork\n\nAnswer with the letter of one choice."


@pytest.fixture
def load_text(tmp_path):
    def run(name, text, **settings):
        (tmp_path / name).write_text(text)
        return load_items(DataSettings(name="file", path=str(tmp_path / name), **settings), 0)

    return run


def pairs(items):
    return [(item.question, item.gold) for item in items]


@pytest.mark.parametrize("column", ["Body", "passage", "context", "story"])
def test_a_story_in_its_own_column_is_asked_too(load, column, caplog):
    caplog.set_level(logging.INFO)
    row = {column: "Ann has 3 pens.", "Question": "How many?", "Equation": "3", "Answer": 3}
    assert pairs(load(row)) == [("Ann has 3 pens.\n\nHow many?", "3")]
    assert "not read: 'Equation'" in caplog.text
    assert load(row, context_column="none")[0].question == "How many?"
    assert load(row | {"Question": "Ann has 3 pens. So?"})[0].question == "Ann has 3 pens. So?"


def test_alpaca_s_instruction_and_input_are_both_asked(load):
    rows = [("Add these numbers", "1, 2", "3"), ("What is 2 + 2?", "", "4")]
    items = load(*(dict(zip(("instruction", "input", "output"), r, strict=True)) for r in rows))
    assert pairs(items) == [("Add these numbers\n\n1, 2", "3"), ("What is 2 + 2?", "4")]


@pytest.mark.parametrize(
    "options", ["A) iron B) cork", "(A) iron (B) cork", "A. iron\nB. cork", "a ) iron , b ) cork"]
)
def test_options_in_one_text_are_shown(load, options):
    assert pairs(load({"question": "Which floats?", "options": options, "answer": "B"})) == [
        (SHOWN, "B")
    ]


def test_arc_s_own_layout(load):
    choices = [{"text": "iron", "label": "A"}, {"text": "cork", "label": "B"}]
    row = {"question": {"stem": "Which floats?", "choices": choices}, "answerKey": "B"}
    assert pairs(load(row)) == [(SHOWN, "B")]


def test_letters_beside_options_that_cannot_be_read_are_refused(load):
    row = {"question": "Which floats?", "options": "iron / cork", "answer": "B"}
    with pytest.raises(UsageError, match="choices in 'options' cannot be read"):
        load(row)
    assert golds(load(row, choices_column="none")) == ["B"]


def test_indices_that_could_count_from_0_or_1_are_refused(load):
    rows = asked([1, 2], choices=["w", "x", "y", "z"])
    with pytest.raises(UsageError, match="data.answer_format=index0 or .*index1"):
        load(*rows)
    assert golds(load(*rows, answer_format="index1")) == ["A", "B"]


def test_code_is_not_graded_as_maths(load):
    rows = [{"prompt": "def f(x):", "canonical_solution": f"    return x + {n}\n"} for n in (1, 2)]
    with pytest.raises(UsageError, match="'canonical_solution' are code"):
        load(*rows, answer_column="canonical_solution")


@pytest.mark.parametrize(
    ("gold", "cause"),
    [
        ("02-Jan", "a date"),
        ("1/2/2026", "a date"),
        ("($5.00)", "a negative number"),
        ("5-", "a negative number"),
        ("\frac{4}{2}", "backslash"),
        ("2 \times 3", "backslash"),
        ("\boxed{4}", "backslash"),
    ],
)
def test_a_spoiled_gold_is_refused_with_its_row(load, gold, cause):
    with pytest.raises(UsageError, match=f"(line|row) [23]: .*{cause}"):
        load(*asked(["7", gold]))


def test_what_only_looks_spoiled_is_kept(load):
    for kept in ["1/2", "(1,2)", "(0,1.25)", "-5", "5-x"], ["1/2/2026", "3/4/2026", "5/6/2026"]:
        assert golds(load(*asked(kept))) == kept


def test_each_line_of_a_tsv_is_a_row(load_text):
    rows = [('"Hi, said Al. 1 + 1?', "2"), ('He is 5" tall. 1 + 2?', "3"), ('"A" or "B"?', "4")]
    text = "question\tanswer\n" + "".join(f"{question}\t{gold}\n" for question, gold in rows)
    assert pairs(load_text("a.tsv", text)) == rows
    excel = 'question\tanswer\n"Two\nlines ""here"""\t1\n'
    assert pairs(load_text("b.tsv", excel)) == [('Two\nlines "here"', "1")]


@pytest.mark.parametrize(
    "text",
    [
        '{"data": [\n{"question": "a", "answer": 1},\n{"question": "b", "answer": 2}\n]}',
        '{"question":{"0":"a","1":"b"},"answer":{"0":1,"1":2}}',
        '{"0":{"question":"a","answer":1},"1":{"question":"b","answer":2}}',
        '{"columns":["question","answer"],"index":[0,1],"data":[["a",1],["b",2]]}',
    ],
)
def test_a_table_inside_one_json_object(load_text, text):
    assert pairs(load_text("a.json", text)) == [("a", "1"), ("b", "2")]


def test_mgsm_s_two_forms(load_text):
    question = "Janets Enten legen 16 Eier. Wie viele?"
    text = f"{question}\t18\n{question} Und?\t2,125\n"
    assert golds(load_text("mgsm_de.tsv", text)) == ["18", "2,125"]
    row = {"question": question, "answer": None, "answer_number": 18}
    assert pairs(load_text("a.jsonl", json.dumps(row))) == [(question, "18")]


def test_a_cell_past_the_limit_is_called_so(load_text, monkeypatch):
    import csv

    monkeypatch.setattr(limits, "RECORD_CHARACTERS", 300_000)
    before = csv.field_size_limit(1000)
    try:
        with pytest.raises(UsageError, match="line 2: a cell is over the limit of 300,000"):
            load_text("a.csv", f"question,answer\n{'x' * 300_001},1\n")
    finally:
        csv.field_size_limit(before)


def test_a_packed_file_past_the_limit_is_refused_in_little_memory(tmp_path, monkeypatch):
    (path := tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(b" " * 30_000_000))
    monkeypatch.setattr(limits, "FILE_BYTES", 20_000_000)
    tracemalloc.start()
    with pytest.raises(UsageError, match="once unpacked"):
        load_items(DataSettings(name="file", path=str(path)), 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000
