"""What the languages of MGSM and MMMLU write around an answer, and their digits."""

import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple


class Cues(NamedTuple):
    """Each field is a pattern, matched in any letter case. English has rules of its own."""

    answer: str  # the word for an answer
    link: str  # what may stand between it and the value, beside a colon
    question: str  # the heading with which a base model invents the next exercise


CUES = {
    "Arabic": Cues("الإجابة|الاجابة|الجواب|إجابة", "هي|هو", "السؤال|سؤال"),
    "Bengali": Cues("উত্তর(?:টি)?", "হল|হলো", "প্রশ্ন"),
    "Chinese": Cues(
        "答案|答(?=[:：])|故[选選]|[应應][选選]|我[选選][择擇]?", "是|为|為|", "问题|問題"
    ),
    "French": Cues("réponse(?: finale| correcte)?", "est", "Question "),
    "German": Cues("antwort", "ist|lautet", "Frage"),
    "Hindi": Cues("उत्तर", "है", "प्रश्न"),
    "Indonesian": Cues("jawaban(?:nya)?", "adalah", "Pertanyaan"),
    "Italian": Cues("risposta(?: finale| corretta)?", "è", "Domanda"),
    "Japanese": Cues("答え|回答|解答|正解", "は", "問題|質問"),
    "Korean": Cues("정답|답변|답", "은|는", "질문|문제"),
    "Portuguese": Cues("resposta(?: final| correta)?", "é", "Pergunta"),
    "Russian": Cues("ответ", "—|–", "Задача|Вопрос"),
    "Spanish": Cues("respuesta(?: final| correcta)?", "es", "Pregunta"),
    "Swahili": Cues("jibu", "ni", "Swali"),
    "Telugu": Cues("సమాధానం", "", "ప్రశ్న"),
    "Thai": Cues("คำตอบ", "คือ", "โจทย์|คำถาม"),
    "Yoruba": Cues("ìdáhùn|idahun", "ni", "Ìbéèrè"),
}
ANSWER_CUE = "|".join(
    rf"(?:{cues.answer})[ *]{{0,3}}(?:[:：]|(?:{cues.link})(?![a-z]))" for cues in CUES.values()
)
QUESTION_HEADING = "|".join(cues.question for cues in CUES.values())

_OTHER_DIGIT = re.compile(r"(?![0-9])\d")
_POWERS = {"千": 3, "万": 4, "萬": 4, "만": 4, "亿": 8, "億": 8, "억": 8}
_COUNTED = rf"([0-9]{{1,12}}(?:\.[0-9]{{1,12}})?) ?([{''.join(_POWERS)}]{{1,2}})(?![米克瓦卡])"
_IN_MYRIADS = re.compile(rf"(?<![0-9.,])(?:{_COUNTED}){{1,3}}(?P<ones>[0-9]{{2,4}}(?![0-9]))?")


def _spelled_out(number: re.Match[str]) -> str:
    total = Decimal(number["ones"] or 0)
    for digits, powers in re.findall(_COUNTED, number.group()):
        total += Decimal(digits).scaleb(sum(map(_POWERS.__getitem__, powers)))
    return f"{total.normalize():f}"


def with_plain_digits(text: str) -> str:
    """Write any script's digits as 0 to 9, and a number such as 7万 in full."""
    if text.isascii():
        return text
    text = _OTHER_DIGIT.sub(lambda digit: str(unicodedata.digit(digit.group())), text)
    return _IN_MYRIADS.sub(_spelled_out, text.replace("٫", ".").replace("٬", ","))
