"""The child process of `symbolic.py`: a JSON pair in, True or False out, a line at a time."""

import json
import signal
import sys
from contextlib import suppress


def serve(memory: int) -> None:
    from math_verify import LatexExtractionConfig, parse, verify

    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))

    def expression(text: str) -> list:
        # LaTeX only: the other extractor hands text to SymPy's parser, which evaluates it.
        return parse(f"\\boxed{{{text}}}", [LatexExtractionConfig()], parsing_timeout=None)

    verify(expression("x + 1"), expression("1 + x"), timeout_seconds=None)  # The first is slow.
    print("ready", flush=True)
    alarm = getattr(signal, "alarm", lambda seconds: 0)
    for line in sys.stdin:
        answer, gold = json.loads(line)
        alarm(60)  # It ends this process even if the parent was killed meanwhile.
        print(bool(verify(expression(gold), expression(answer), timeout_seconds=None)), flush=True)
        alarm(0)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
