"""The child process of `symbolic.py`: a JSON line in, True or False out."""

import json
import signal
import sys
from contextlib import suppress
from typing import Any

_DIGITS = 50

# Both comparisons read LaTeX only: math-verify's other extractor hands text to SymPy's parser,
# which evaluates it.


def _at_its_defaults(answer: str, gold: str) -> bool:
    from math_verify import LatexExtractionConfig, parse, verify

    ours, theirs = (
        parse(f"\\boxed{{{text}}}", [LatexExtractionConfig()], parsing_timeout=None)
        for text in (answer, gold)
    )
    return bool(verify(theirs, ours, timeout_seconds=None))


def _differ_in_scale(left: Any, right: Any) -> bool:
    """math-verify's tolerance is absolute, so to it all very small numbers are one."""
    with suppress(Exception):  # Only two finite numbers have a ratio.
        if left.is_number and right.is_number and left != 0 and right != 0:
            return bool(abs((left / right).evalf(_DIGITS) - 1) > 10 ** (10 - _DIGITS))
    return False


def _exactly(answer: str, gold: str) -> bool:
    from math_verify import LatexExtractionConfig, LatexNormalizationConfig, parse, verify

    # Its list of units holds letters such as h and t, which it would take off `x + 2h`.
    tidying = LatexNormalizationConfig(units=False, malformed_operators=True, nits=True)
    ours, theirs = (
        parse(
            f"\\boxed{{{text}}}",
            [LatexExtractionConfig(boxed_match_priority=0, normalization_config=tidying)],
            fallback_mode="no_fallback",
            extraction_mode="first_match",  # not some part of it that happens to parse
            parsing_timeout=None,
        )
        for text in (answer, gold)
    )
    equal = verify(
        theirs,
        ours,
        float_rounding=_DIGITS,
        numeric_precision=_DIGITS,
        strict=True,  # x is not y
        allow_set_relation_comp=True,  # x > 5 is (5, oo)
        timeout_seconds=None,
    )
    return bool(equal) and not _differ_in_scale(ours[0], theirs[0])


def serve(memory: int) -> None:
    _at_its_defaults("x + 1", "1 + x")  # The first is slow.
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    print("ready", flush=True)
    alarm = getattr(signal, "alarm", lambda seconds: 0)
    for line in sys.stdin:
        answer, gold, exact = json.loads(line)
        alarm(60)  # It ends this process even if the parent was killed meanwhile.
        print((_exactly if exact else _at_its_defaults)(answer, gold), flush=True)
        alarm(0)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
