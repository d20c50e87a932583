"""Files as people save them give the clean file's problems, or a message that says why not."""

import datetime
import io
import json

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import Table, parquet

from ecusum_fast import UsageError
from ecusum_fast.control.calibration.file import Calibration
from ecusum_fast.monitor.detectors import ECusum
from ecusum_fast.tasks.problems.sources import DataSettings, load_items
from ecusum_fast.tasks.reading import limits
from ecusum_fast.traces.importing import import_traces

CLEAN = [("007", "Café, 2 € each;\nhow many?", "18"), ("b", 'Say "it"', "2.5"), ("c", "Où?", "NA")]
CSV = '''id,question,answer
007,"Café, 2 € each;
how many?",9 * 2 #### 18
b,"Say ""it""",2.5
c,Où?,NA
'''
RECORDS = [dict(zip(("id", "question", "answer"), row, strict=True)) for row in CLEAN]
JSONL = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def delimited(mark):
    return CSV.replace(",", mark).replace(f"Café{mark}", "Café,")


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def read(suffix, content, graded=True, **settings):
        path = folder / f"sample.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        items = load_items(DataSettings(name="file", path=str(path), **settings), 0, graded)
        return [(item.id, item.question, item.gold) for item in items]

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("suffix", "text"), [("csv", CSV), ("jsonl", JSONL)], ids=["csv", "jsonl"])
def test_encodings_and_line_ends(load, suffix, text, newline, encoding):
    assert load(suffix, text.replace("\n", newline).encode(encoding)) == CLEAN


SAME = {
    "semicolons": ("csv", delimited(";").replace("2.5", "2,5")),
    "separator hint": ("csv", "sep=;\n" + delimited(";")),
    "tabs": ("tsv", delimited("\t")),
    "tabs as text": ("txt", delimited("\t")),
    "title": ("csv", "Questions,,\nWeek 3; all pupils\n\n" + CSV),
    "blank rows": ("csv", CSV.replace("\nb", "\n\n,,\n  \nb") + ",,\n"),
    "names": ("CSV", CSV.replace("id,question,answer", " ID , Problem ,Final Answer,")),
    "padding": ("csv", CSV.replace(',"Say ""it""",', ' , "Say ""it""" , ')),
    "joined": ("csv", CSV.replace("\nc,", "\n\ufeffid,question,answer\nc,")),
    "array": ("json", json.dumps(RECORDS, indent=2)),
    "wrapped array": ("json", json.dumps({"version": 1, "data": RECORDS})),
    "lines as json": ("json", JSONL),
    "mixed keys": ("jsonl", JSONL.replace('"answer": "2.5"', '" Answer": 2.5') + "\n\n"),
    "sheet": (
        "xlsx",
        workbook(
            [["notes"]],
            [["Quiz"], [], [None, "Id", " QUESTION ", "Answer"], *([None, *r] for r in CLEAN)],
        ),
    ),
    "typed cells": (
        "xlsx",
        workbook([list(RECORDS[0]), [*CLEAN[0][:2], 18.0], [], [*CLEAN[1][:2], 2.5], CLEAN[2]]),
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_layouts(load, name):
    assert load(*SAME[name]) == CLEAN


def test_parquet_and_plain_text(load):
    parquet.write_table(Table.from_pylist(RECORDS), buffer := io.BytesIO())
    assert load("parquet", buffer.getvalue()) == CLEAN
    assert load("txt", "a, b\n\n c \n", graded=False) == [("0", "a, b", None), ("1", "c", None)]


REFUSED = {
    "line 3.*1,250 is ambiguous.*data.decimal": ("csv", "question;answer\na;2,5\nb;1,250\n"),
    "'question', 'Prompt' could be the question": ("csv", "question,Prompt,answer\na,b,1\n"),
    "line 3: the id 'x' is repeated from line 2": ("csv", "id,question,answer\nx,a,1\nx,b,2\n"),
    "no answer column. Columns found: 'question', 'reply'": ("csv", "question,reply\na,1\n"),
    "no question column. Columns found: 'Frage', 'Antwort'": ("csv", "Frage;Antwort\na;1\n"),
    "line 2: a value stands past": ("csv", "question,answer\na,1,250\n"),
    "line 3: a torn": ("csv", 'question,answer\na,1\n"b,2\nc,3\n'),
    "line 2: 'answer' is empty": ("csv", "question,answer\na\n"),
    "two columns are named": ("csv", "question,answer,answer\na,1,2\n"),
    "line 2: not valid utf-8": ("csv", "question,answer,é\n".encode() + b"\xe9,1\n"),
    "data.encoding": ("csv", "question,answer\nСколько,1\n".encode("cp1251")),
    "line 1: 'answer' is empty": ("jsonl", '{"question": "a", "answer": NaN}'),
    "line 2: torn": ("jsonl", JSONL.replace(', "answer": "2.5"}', ",")),
    "line 1: the key 'answer' stands twice": (
        "jsonl",
        '{"question": "a", "answer": 1, "answer": 2}',
    ),
    "line 1: nested deeper": ("jsonl", "[" * 100_000),
    "line 4: nested deeper": ("jsonl", JSONL + '{"x":' * 70 + "1" + "}" * 70),
    "holds no rows": ("jsonl", "\n"),
    "row 2: 'answer' holds a datetime": (
        "xlsx",
        workbook([["question", "answer"], ["a", datetime.date(2026, 1, 2)]]),
    ),
    "data.sheet": ("xlsx", workbook(*[[["question", "answer"], ["a", 1]]] * 2)),
    "not a readable xlsx": ("xlsx", CSV),
    "unknown file type": ("xls", CSV),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_ambiguous_or_broken_is_named(load, message):
    with pytest.raises(UsageError, match=message):
        load(*REFUSED[message])


def test_settings_settle_each_ambiguity(load):
    text = "id;question;prompt;answer\nx;a;b;1,250\nx;c;d;2.000,5\n"
    settings = {"question_column": "Prompt", "id_column": "none", "decimal": "comma"}
    assert load("csv", text, **settings) == [("0", "b", "1.250"), ("1", "d", "2000.5")]
    assert load("csv", "question,answer\né,1".encode("cp850"), encoding="cp850")[0][1] == "é"


def test_nothing_is_retyped(load):
    golds = ["1.10", "12345678901234567890123", "1e3"]
    text = "".join(f'{{"question": "q", "answer": {gold}}}\n' for gold in golds)
    assert [gold for _, _, gold in load("jsonl", text)] == golds


@pytest.mark.parametrize(("suffix", "text"), [("csv", CSV), ("jsonl", JSONL)], ids=["csv", "jsonl"])
@pytest.mark.parametrize("limit", ["RECORD_CHARACTERS", "FILE_BYTES"])
def test_size_limits(load, monkeypatch, limit, suffix, text):
    monkeypatch.setattr(limits, limit, 20)
    with pytest.raises(UsageError, match="limit of 20"):
        load(suffix, text)


def damaged(sample):
    """Arbitrary bytes, or the sample with some spliced into it."""
    splice = st.tuples(st.integers(0, len(sample)), st.binary(max_size=6), st.integers(0, 9))
    return st.binary(max_size=200) | splice.map(
        lambda s: sample[: s[0]] + s[1] + sample[s[0] + s[2] :]
    )


SAMPLES = {
    "csv": CSV.encode(),
    "jsonl": JSONL.encode(),
    "txt": b"a\nb",
    "xlsx": SAME["sheet"][1],
    "parquet": b"PAR1",
}


@pytest.mark.parametrize("suffix", SAMPLES)
@given(data=st.data())
def test_any_bytes_give_items_or_a_message(load, suffix, data):
    try:
        items = load(suffix, data.draw(damaged(SAMPLES[suffix])), graded=suffix != "txt")
    except UsageError as error:
        assert "sample." in str(error)
    else:
        assert items and all(isinstance(question, str) for _, question, _ in items)


@given(
    damaged(b'{"token_ids":[1,2],"correct":true,"truncated":false,"mu0":0.3,"tau":4,"score":{}}')
)
def test_any_bytes_give_traces_and_calibrations_or_a_message(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "any.jsonl").write_bytes(content)
    for read in (
        lambda: list(import_traces(path, None)),
        lambda: Calibration(path).apply(ECusum()),
    ):
        try:
            read()
        except UsageError as error:
            assert "any.jsonl" in str(error)
