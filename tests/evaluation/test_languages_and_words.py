"""Answers in other languages, stated words, and notation. The cases are model-written."""

import pytest

from ecusum_fast import grade


@pytest.mark.parametrize(
    ("text", "gold", "right"),
    [
        ("The capital of Italy is Rome. It is old.", "Rome", True),
        ("The capital of Italy is Rome. The city is very old.", "Rome", True),
        ("Rome is the capital of Italy. It lies on the Tiber.", "Rome", True),
        ("The capital of Italy is Rome, which is old.", "Rome", True),
        ("Yes, since 7 has no other divisor.", "yes", True),
        ("Rome.\nIt has been since 1871.", "Rome", True),
        ("The capital of Italy is Milan. Rome is bigger.", "Rome", False),
        ("The capital is Rome or Milan.", "Rome", False),
        ("The capital is not Rome. It is Milan.", "Rome", False),
        ("The capital is Rome. No, the capital is Milan.", "Rome", False),
        ("The capital is Rome. Actually, it is Milan.", "Rome", False),
        ("Rome is lovely. The capital is Milan.", "Rome", False),
        ("Rome, Milan and Turin are cities. The capital is Turin.", "Rome", False),
        ("Risposta: 12\nOgnuno dei 3 amici ne ha.", "12", True),
        ("Jibu ni 45. Hatua 3.", "45", True),
        ("उत्तर: ४२", "42", True),
        ("答案是3万5000元", "35000", True),
        ("答案是 5千米", "5", True),
        ("La respuesta es 2,5.", "2.5", True),
        ("La respuesta es 2,5.", "25", False),
        ("We get 1,2,3", "3", True),
        (r"\boxed{1{,}250}", "1250", True),
        (r"\boxed{9}. Wait, that is wrong. It comes to 8.", "8", True),
        (r"\boxed{9}. Wait, that is wrong. It comes to 8.", "9", False),
        (r"\boxed{9}. Actually, let me verify: 3 times 3 is 9.", "9", True),
        (r"\boxed{R - r}", "0", False),
        (r"\boxed{r + R}", "R + r", True),
        (r"\boxed{A, C}", "ACD", False),
        (r"\boxed{\mathbb{R} \setminus \{2\}}", r"(-\infty, -2) \cup (-2, \infty)", False),
    ],
)
def test_a_case(text, gold, right):
    assert grade(text, gold) is right
