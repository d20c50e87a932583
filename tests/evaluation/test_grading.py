import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecusum_fast import grade
from ecusum_fast.tasks.grading.extraction import extract_answer, extract_choice
from ecusum_fast.tasks.grading.symbolic import GradingTimeoutError, symbolically_equal
from ecusum_fast.tasks.reading import limits

RIGHT = [
    ("$29.00", 29),
    ("70,000.", "70000"),
    (r"\boxed{1{,}000}", "1000"),
    (r"\boxed{28\%}", "28"),
    ("72 in all, I think", "72"),
    (r"\boxed{5} no, \boxed{7}", "7"),
    (r"\boxed{840} so \boxed{840}", "840"),
    (r"\boxed{\frac{1}{3}}", "1/3"),
    (r"\boxed{4} and \boxed{ }", "4"),
    (r"\boxed{4} and \boxed{5", "4"),
    (r"so \boxed{12", "12"),
    ("it falls to -$3", "-3"),
    (r"\boxed{\$18 \text{ dollars}}", "9 * 2 = 18\n#### 18"),
    (r"\boxed{x^2 + 2x + 1}", "(x+1)^2"),
    (r"\boxed{\text{Paris}}", "paris"),
    (r"\boxed{25}", "025"),
    ("18", "１８"),
]
WRONG = [
    ("3", -3),
    ("pages 10-12", "-12"),
    (r"\boxed{7} no, \boxed{5}", "7"),
    (r"\boxed{9^{9^{9^9}}}", "1"),
    ("0.3333333", "1/3"),
    ("12345678901234567891", "12345678901234567890"),
    (r"\boxed{2 \text{ million}}", "2000"),
    (r"\boxed{dog}", "god"),
    ("no number, at all", "0"),
    (r"\boxed{1/0}", "1"),
    ("9" * 10_000, "9"),
]


@pytest.mark.parametrize(("text", "gold"), RIGHT)
def test_right_answers(text, gold):
    assert grade(text, gold) is True and grade(text, gold, extraction="paper") is True


@pytest.mark.parametrize(("text", "gold"), WRONG, ids=lambda value: str(value)[:30])
def test_wrong_answers(text, gold):
    assert grade(text, gold) is False and grade(text, gold, extraction="paper") is False


@pytest.mark.parametrize(
    ("text", "letter"),
    [
        (r"(A) is out, so \boxed{\text{(C)}}", "C"),
        (r"\boxed{B. 12 eV}", "B"),
        ("A guess: the answer is D.", "D"),
        ("A cat sat.", None),
        (r"\boxed{Argon}", "Argon"),
    ],
)
def test_choices(text, letter):
    assert extract_choice(text) == letter


def test_an_endless_comparison_is_cut_off_on_any_thread(monkeypatch, caplog):
    with ThreadPoolExecutor(1) as thread:
        with monkeypatch.context() as patch:
            patch.setattr(limits, "GRADING_SECONDS", 0.5)
            endless = thread.submit(symbolically_equal, "9^{9^{9^9}}", "1")
            assert isinstance(endless.exception(), GradingTimeoutError)
        assert "gave up" in caplog.text
        assert thread.submit(grade, r"\boxed{\sqrt{8}}", r"2\sqrt{2}").result()


def test_model_output_never_runs_as_code(tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    for wrapped in (code, rf"\text{{{code}}}", rf"\operatorname{{{code}}}(1)", f"1 + {code}"):
        assert not grade(rf"\boxed{{{wrapped}}}", "x + 1")
    assert not list(tmp_path.iterdir())


FRAGMENTS = st.sampled_from(["\\boxed{", "{", "}", "\\", "1", ",", ".", "-", "000", "/", "$", " "])


@given(st.lists(FRAGMENTS | st.text(max_size=4), max_size=40).map("".join))
def test_any_text_gives_a_part_of_itself_or_nothing(text):
    for answer in extract_answer(text), extract_choice(text):
        assert answer is None or (answer and answer in text)
    assert grade(text + " \\boxed{7}", 7, extraction="paper")
    assert grade(text + " so \\boxed{7}", 7)


@pytest.mark.parametrize("unit", ["\\boxed{", "{", "1,", "1", "\\boxed{ }", "-", "1/", "answer "])
def test_a_megabyte_of_one_fragment_does_not_hang(unit):
    text = unit * (1_000_000 // len(unit)) + " \\boxed{7}"
    assert extract_answer(text) == "7"
    assert extract_answer(text[:-10] + " 8") == "8"


@pytest.mark.parametrize("extraction", ["careful", "paper"])
@pytest.mark.parametrize(("name", "key"), [("gsm8k", "answer"), ("math500", "solution")])
def test_every_reference_solution_is_accepted(shared, name, key, extraction):
    rows = map(json.loads, (shared / "data" / name / "test.jsonl").read_text().splitlines())
    assert [
        r["answer"] for r in rows if not grade(r[key], r["answer"], extraction=extraction)
    ] == []


def test_agreement_with_the_grades_of_real_traces(shared):
    files = sorted((shared / "data" / "r1-traces").glob("*.json"))
    rows = [row for file in files for row in json.loads(file.read_text())]
    assert len(rows) == 200
    careful = paper = 0
    for row in rows:
        text, gold, right = (
            row["generated_text"],
            row["gold"][0],
            row["metrics"]["extractive_match"],
        )
        careful += grade(text, gold, truncated="</think>" not in text) == right
        paper += grade(text, gold, extraction="paper") == right
    assert careful >= 198 and paper >= 198
