"""import-linter checks the packages' order and circles. It cannot see into `kernels/`."""

import ast
import graphlib
import re
from pathlib import Path

from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling

ROOT = Path(__file__).parents[1]


def test_only_the_public_face_lies_at_the_top():
    loose = {path.stem for path in ROOT.glob("ecusum_fast/[!_]*.py")}
    assert loose == {"decoder", "errors", "recipe"}


def test_the_kernels_import_each_other_in_no_circle():
    graph = {}
    for path in ROOT.glob("kernels/**/*.py"):
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        names = {f"{node.module}.{name.name}" for node in nodes for name in node.names}
        module = ".".join(("ecusum_fast", *path.relative_to(ROOT).with_suffix("").parts))
        graph[module] = names | {node.module for node in nodes}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    first, then = (order.index(f"ecusum_fast.kernels.{m}") for m in ("support.jit", "linear.cpu"))
    assert first < then


def test_the_kernels_import_nothing_above_them():
    sources = [path.read_text() for path in ROOT.glob("kernels/**/*.py")]
    assert set(re.findall(r"(?m)^ *(?:from|import) ecusum_fast\.?(\w*)", "".join(sources))) == {
        "kernels"
    }
    assert not (ROOT / "kernels" / "__init__.py").exists()


def test_a_cancelled_request_frees_its_pages_and_harms_no_other(decoder):
    generation = decoder.start(Recipe(sampling=Sampling(max_new_tokens=9, ignore_eos=True)))
    free = generation.scheduler.pool.available
    for index in range(3):
        generation.submit(Request(index, str(index), 0, [index + 1] * 20))
    assert generation.cancel(2)
    generation.step()
    assert generation.cancel(0) and not generation.cancel(0)
    (trace,) = [trace for finished in generation.stream([]) for trace in finished]
    assert generation.scheduler.pool.available == free
    (alone,) = decoder.generate([[2] * 20], item_ids=["1"], max_new_tokens=9, ignore_eos=True)
    assert trace.token_ids == alone.token_ids
