"""The cases are model-written and model-labelled."""

import json
import random
import re

import pytest
import sympy
from latex2sympy2_extended import latex2sympy

from ecusum_fast import UsageError, grade


def lines(block):
    """`left => right` on each line, with ¶ for a line break."""
    pairs = (line.rpartition(" => ") for line in block.strip().splitlines())
    return [(left.replace("¶", "\n"), right) for left, _, right in pairs]


EQUAL = r"""
2\dfrac{2}{3} => \frac83
-1 1/2 => -1.5
2½ => 2.5
\frac{7}{2} => 3 \frac{1}{2}
\mathbf{12} => 12
**1,200** => 1200
1\,000\,000 => 10^6
x = 2 \text{ or } x = -3 => -3, 2
x_1 = 1,\; x_2 = 5 => 5,1
1 - \sqrt2, 1 + \sqrt 2 => 1 \pm \sqrt{2}
\pm 3 => -3, 3
\frac{1 \pm \sqrt5}{2} => \frac{1+\sqrt5}{2}, \frac{1-\sqrt5}{2}
\{3, 1\} => 1,3
(1, 2), (3, 4) => (3,4),(1,2)
x = 1, y = 2 => (1,2)
(1,250) => (1, 250)
(1101)_2 => 1101_2
1101₂ => 1101_{2}
1A_{16} => 1A_{16}
204_{\text{5}} => 204_5
12^{\text{th}} => 12
3rd => 3
2^{\mathrm{nd}} => 2\text{nd}
12^{th} => 12^{\text{th}}
2sqrt(5) => \sqrt{20}
√12 => 2\sqrt3
3π/4 => \frac{3\pi}{4}
x² + 1 => 1 + x^2
x**2 => x^2
2^10 => 1024
2x + 3 => y = 2x + 3
y = 3 + 2x => y = 2x + 3
2x - y + 3 = 0 => y = 2x + 3
f(x) = x^2 - 1 => (x-1)(x+1)
x \le -1 => (-\infty, -1]
-2 \leq x \leq 7 => x \in [-2,7]
x < 2 \text{ or } x > 3 => (-\infty, 2) \cup (3, \infty)
(0, \infty) => x > 0
x ≥ 1/2 => [0.5, \infty)
x \in (1, 2] => (1,2]
\left(0.5, -\tfrac14\right) => (\frac12, -0.25)
\begin{bmatrix} \frac12 \\[4pt] -2 \end{bmatrix} => \begin{pmatrix} 1/2 \\ -2 \end{pmatrix}
\begin{pmatrix}0.2&1\\[0.5em]2&3\end{pmatrix} => \begin{pmatrix} 1/5 & 1 \\ 2 & 3 \end{pmatrix}
45° => 45^\circ
864 \text{ square inches} => 864 \mbox{ inches}^2
5 m => 5
9.8 \text{ m/s}^2 => 9.8
12cm => 12
3\sqrt2 \text{ units} => \sqrt{18}
16\pi \text{ cm}^2 => 16\pi
7 \text{ hours per week} => 7
\text{18 dollars} => 18
\$1.5 \text{ million} => 1500000
\text{\$}40 => 40
25\% => \frac14
33\frac13\% => \frac{100}{3}
4:30 \text{ p.m.} => \text{4:30 p.m.}
0.1\overline{6} => 1/6
\frac{1}{3} \approx 0.33 => \frac13
1.5e-7 => 0.00000015
3 \cdot 10^{8} => 300000000
0.5x => \frac{x}{2}
2 + 3\mathrm{i} => 3i+2
\text{Answer: } 5 => 5
3 + 4 = 7 => 7
\text{an ellipse} => \text{Ellipse}
\textbf{(B)}\ 12 => \text{(B)}
\text{No solution} => \text{no solution}
007 => 7
\infty => +\infty
\frac{1}{2004!} => \frac{1}{2004 \cdot 2003!}
\log_2 8 => 3
\sqrt[3]{8} => 2
\binom{5}{2} => 10
-\frac{-3}{4} => 0.75
"""
UNEQUAL = r"""
3 1/4 => \frac{31}{4}
2\frac12 => 1
0.333333 => \frac13
1.414214 => \sqrt2
3.14159265358979 => \pi
0.0000001 => 0.0000002
10^{-70} => 10^{-71}
\frac{1}{2004!} => \frac{1}{2006!}
52_9 => 52_8
42 => 52_8
2t => 2
3 + 4s => 7
5ab => 5
x + 3m => x + 3
5 \text{ million} => 5
5 \text{ or more} => 5
5 \text{ cm} => 5 \text{ m}
15\text{ cm}^3 => 15\mbox{ cm}^2
2 \text{ pi} => 2
2\pi => 2
5! => 5
4:30 => 2:15
4:30 \text{ a.m.} => \text{4:30 p.m.}
1, 2, 3 => 1, 2
3 \text{ or } 5 => 5
x = 1, y = 2 => x = 2, y = 1
2, 1 => (1,2)
[1,2] => (1,2)
(1,2) => 1
x \ge 5 => (5,\infty)
x < 5 => (5,\infty)
x > 5 => 5
x \ne 5 => 5
y = 5 => x = 5
(1,250) => 1250
\begin{pmatrix} 1 & 2 \end{pmatrix} => \begin{pmatrix} 1 \\ 2 \end{pmatrix}
\text{not } 5 => 5
\text{dog} => \text{god}
\text{(A)} => \text{(C)}
5 \text{ squared} => 5
"""
READ = r"""
The answer is 18 dollars for 9 eggs. => 18
So she pays $18 and not $20. => 18
She had $5 and found $3, so she now has $8. => 8
It takes 15 minutes (3 laps of 5 each). => 15
It comes to **15** apples in 3 bags. => 15
**Step 3:** she has 18. => 18
The answer is 3 + 4 = 7. => 7
Final Answer: 57¶Check: 2*41 = 82. => 57
**Final Answer**¶¶42¶¶That took 3 steps. => 42
<answer>7/8</answer> in 2 ways => 0.875
#### 72¶I used 2 steps. => 72
#### 2. Add them¶That makes 72. => 72
Answer: 16 - 3 = 13 eggs.¶Then 13 * 2 = 26. => 26
Answer:¶1. Take 4.¶2. Double it, to get 8. => 8
Thus the volume is 27 m^3. => 27
Thus the volume is 27 cm³. => 27
The speed is 4 m/s^2. => 4
So it is \(\frac{5}{12}\). => 5/12
So it is \frac{5}{12}. => 5/12
The side is 5√2 cm. => 5\sqrt2
The side is 3*sqrt(7). => 3\sqrt7
The area is 12π. => 12\pi
That is 2^5. => 32
The mass is 6.02 × 10^23 kg. => 6.02e23
The point is (3, -4). => (3,-4)
The answers are -4 and 6. => 6,-4
The roots are $x = 2$ and $x = 3$. => 2,3
The polynomial is 2x + 3. => 3+2x
So $x = 9$ is the value of $x$. => 9
We get¶$$¶\frac{3}{4}¶$$ => 0.75
The cost is $2.5 million. => 2500000
She came in 4th. => 4
The answer is Evelyn, who ran 3 miles. => \text{Evelyn}
With 2 foci, the graph is an ellipse. => \text{ellipse}
A slip: \(4 + 4 = 8, and half is \(4\). => 4
After 2 turns she faces **east**. => \text{east}
The answer is 12. Actually, I forgot the tax, so it is 15. => 15
\boxed{12}. Sorry, a mistake. The answer is 15. => 15
\boxed{12}. So the answer is 3 dozen less than 48. => 12
$x = \boxed{1}$, $x = \boxed{3}$, and $x = \boxed{5}$ => 1,3,5
\[\boxed{2} \quad \text{and} \quad \boxed{-2}\] => \pm 2
Is the answer 5? We find 6. => 6
<think>So \boxed{7}.</think> => 7
<think>The answer is 7.</think>I hope that helps. => 7
<think>9 or 4</think>It is 4. => 4
<think>The answer is 8. Let me check 3 + => 8
 She has 18 eggs.¶¶Question: Tom has 3. How many?¶Answer: \boxed{3} => 18
 #### 18¶Question: Tom has 3.¶Answer: 3¶#### 3 => 18
 The answer is 18. Question: Tom has 3 => 18
 The answer is 18.¶¶Q: Tom has 3.¶A: The answer is 3. => 18
 So \boxed{2}.¶¶Problem:¶Find 1 + 2.¶¶Solution: \boxed{3} => 2
Question: Tom has 3 and gets 4.¶Answer: 7 => 7
Sure, here it is:¶Question: Tom has 3 and gets 4.¶Answer: 7 => 7
We need 2 steps.¶**Problem:** Tom has 3 and gets 4.¶So \boxed{7}. => 7
<think>Hm, 3.¶Question: what is 3 + 4?</think>It is 7. => 7
The answer is C. => \text{(C)}
"""
NOT_READ = r"""
The answer is 7/8. => 8
It is $2\sqrt{3}$. => 3
It is 2√3. => 3
So 10^3. => 3
It is H2O. => 2
The polynomial is 2x + 3. => 3
The answer is 3 or 5. => 5
\boxed{3} or \boxed{5} => 5
The answer is not 5 but 6. => 5
<think>\boxed{12}</think>The total is 15. => 12
<think>Maybe the answer is 4. Let me see => 4
<think>It is 4.</think> => 4
<think>The answer is 4. Wait, is it? Take 3 and => 4
 I do not know.¶Question: Tom has 3.¶Answer: 3 => 3
"""
LETTERS = r"""
J => J
(h) => H
**F** => F
G. The mitochondria => G
After 4 steps:¶¶**E) 12 J** => E
Answer: I => I
The answer is (I), as I said. => I
Answer: I think that the answer is B. => B
The answer is A because B fails. => A
The answer is a ketone, so option D is correct. => D
The correct option is **(G)**. => G
The correct choice is B; the wrong answer is C. => B
Answer: option b => B
**Final Answer**¶¶H => H
So I choose C. => C
A. no¶B. no¶C. yes¶¶Thus the best match is (C). => C
The answer is $\mathbf{D}$. Note that (A) is close. => D
\boxed{\textbf{J.}\ 3\,\text{m}} => J
\boxed{(F)} => F
\boxed{A}. Actually, no. The answer is B. => B
\boxed{A}¶¶Final answer: B => B
\boxed{B = 2\,\text{T}}, so the answer is (D). => D
<think>The answer is A.</think>B => B
答案是 Ｄ。 => D
 C¶¶Question: Which?¶Answer: D => C
Answer: B, D is too small. => B
"""
NOT_LETTERS = r"""
A cat sat. => A
The answer is D-glucose. => D
The answer is A or B. => A
\boxed{A}, \boxed{C} => C
\boxed{E = mc^2} => E
\boxed{f(x)} => F
Answer: I'm not sure. => I
A. no¶B. no¶C. no => C
It follows from P(A). => A
<think>Let me look at (B) => B
"""


@pytest.mark.parametrize(
    ("block", "form", "grader", "right"),
    [
        (EQUAL, r"So $\boxed{{{}}}$.", "math", True),
        (UNEQUAL, r"So $\boxed{{{}}}$.", "math", False),
        (READ, "{}", "math", True),
        (NOT_READ, "{}", "math", False),
        (LETTERS, "{}", "choice", True),
        (NOT_LETTERS, "{}", "choice", False),
    ],
    ids=["equal", "unequal", "read", "not read", "letters", "not letters"],
)
def test_cases(block, form, grader, right):
    assert [c for c in lines(block) if grade(form.format(c[0]), c[1], grader) != right] == []


@pytest.mark.parametrize(("name", "count"), [("grading-cases", 108), ("grading-cases-2", 35)])
def test_the_shared_cases(shared, name, count):
    cases = list(map(json.loads, (shared / f"data/{name}.jsonl").read_text().splitlines()))
    assert len(cases) >= count
    assert [c for c in cases if grade(c["text"], c["gold"], c["grader"]) != c["correct"]] == []


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("so we try n = 4", False),
        (r"so \boxed{4}. But wait, 5 + ", True),
        ("The answer is 4. The answer is 4. The answer is 4", True),
        ("The answer is 4", False),
        ("The answer is 4.", False),
        (r"\boxed{4}</think>First, take 3 and", True),
        (" So 4.\n\nQuestion: Tom has 3 and", True),
    ],
)
def test_a_truncated_text_needs_an_outright_answer(text, right):
    assert grade(text, 4, truncated=True) is right


def test_the_paper_s_rule_takes_the_last_box_or_number_wherever_it_stands():
    assert grade("<think>Let me try n = 4", 4, extraction="paper", truncated=True)
    assert grade(r"\boxed{12}</think>It is 15.", 12, extraction="paper")
    assert grade(" 18.\nQuestion: Tom has 3.", 3, extraction="paper")
    assert grade("The answer is (J).", "j", "choice", extraction="paper")
    with pytest.raises(UsageError, match="Did you mean 'paper'"):
        grade("4", 4, extraction="papr")


@pytest.mark.parametrize(
    "unit",
    ["\\boxed{1},", "$", "\\(", "1+", "answer is ", "\nQuestion:", "**", "(", " ", "<think>", "A"],
)
def test_a_long_text_of_one_fragment_does_not_hang(unit):
    text = unit * (300_000 // len(unit))
    assert not grade(text, "77") and not grade(text, "J", "choice")


def changes(answer, noise):
    """The answer with one digit, sign, base or exponent changed."""
    for pattern in (r"\d", r"(?<=_)\d|(?<=_\{)\d", r"(?<=\^)\d|(?<=\^\{)\d", "[-+]"):
        if places := list(re.finditer(pattern, answer)):
            at = noise.choice(places)
            new = noise.choice([c for c in ("+-" if at[0] in "+-" else "0123456789") if c != at[0]])
            yield answer[: at.start()] + new + answer[at.end() :]
    if answer[0].isdigit() or answer.startswith((r"\frac", r"\sqrt")):
        yield f"-{answer}"


def test_no_changed_answer_of_math500_is_accepted_unless_it_is_equal(shared):
    rows = map(json.loads, (shared / "data/math500/test.jsonl").read_text().splitlines())
    noise = random.Random(0)
    pairs = [(new, row["answer"]) for row in rows for new in changes(row["answer"], noise)]
    assert len(pairs) > 900
    for new, gold in pairs:
        if grade(rf"\boxed{{{new}}}", gold):
            assert sympy.simplify(latex2sympy(new) - latex2sympy(gold)) == 0, (new, gold)
            assert not re.search(r"_|\\text|\\mbox", gold), (new, gold)  # It drops those.
