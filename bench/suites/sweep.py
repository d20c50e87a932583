"""A sweep beside its cells run one by one, in wall time. Half the cells run before it."""

import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from omegaconf import DictConfig

from bench.measure import Measurement, timed
from ecusum_fast import read_traces
from ecusum_fast.evaluation.analysis.runs import find_runs


def run(config: DictConfig) -> Iterator[Measurement]:
    s = config.suite
    common = [f"model.path={config.model}", f"data.path={config.data or 'null'}"]
    common += [f"device={config.device}", f"precision={s.precision}", f"data.limit={s.prompts}"]
    common += [f"sampling.max_new_tokens={s.new_tokens}"]

    def evaluate(out: Path, mu0: object, rate: object, *flags: str) -> float:
        cell = [f"detector.mu0={mu0}", f"detector.lambda={rate}", f"out={out}"]
        command = [sys.executable, "-m", "ecusum_fast", "eval", *flags, *common, *cell]
        return timed(lambda: subprocess.run(command, check=True, stdout=sys.stderr))

    cells = list(itertools.product(s.mu0, s["lambda"]))
    with tempfile.TemporaryDirectory() as scratch:
        sweep, alone = Path(scratch) / "sweep", Path(scratch) / "alone"
        separate = together = 0.0
        for index, cell in enumerate(cells):
            if index == len(cells) // 2:
                axes = (",".join(map(str, axis)) for axis in (s.mu0, s["lambda"]))
                together = evaluate(sweep, next(axes), next(axes), "-m")
            separate += evaluate(alone / str(index), *cell)
        tokens = [
            [[trace.token_ids for trace in read_traces(run.path)] for run in find_runs(folder)]
            for folder in (sweep, alone)
        ]
        equal = sum(ours == theirs for ours, theirs in zip(*tokens, strict=True))
        decoding = sum(run.summary["decode_seconds"] for run in find_runs(alone))
    case = f"{len(cells)} cells, {s.prompts} x {s.new_tokens}"
    yield Measurement(case, "separate", [separate], extra={"decode_seconds": round(decoding)})
    yield Measurement(case, "sweep", [together], extra={"cells_with_equal_tokens": equal})
