"""import-linter checks the packages' order and circles. These check the rest of the layout."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import ecusum_fast
from ecusum_fast.recipe import Recipe
from ecusum_fast.scheduling.sequence import Request
from ecusum_fast.settings import Sampling

ROOT = Path(__file__).parents[1]


def test_the_public_names_exist_and_are_those_that_the_manual_lists():
    page = (ROOT / "docs" / "python.md").read_text()
    rows = re.findall(r"(?m)^\| `(ecusum_fast[\w.]*)` \| (.*) \|$", page)
    listed = {module: " ".join(re.findall(r"`(\w+)`", names)) for module, names in rows}
    assert listed == ecusum_fast.PUBLIC_NAMES
    for module, names in listed.items():
        assert all(hasattr(importlib.import_module(module), name) for name in names.split())
    assert ecusum_fast.__all__ == listed["ecusum_fast"].split()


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


def test_the_kernels_hide_no_package_of_that_name():
    assert not (ROOT / "kernels" / "__init__.py").exists()


def test_a_cancelled_request_frees_its_pages_and_harms_no_other(decoder):
    generation = decoder.start(Recipe(sampling=Sampling(max_new_tokens=9, ignore_eos=True)))
    free = generation.backend.scheduler.pool.available
    for index in range(3):
        generation.submit(Request(index, str(index), 0, [index + 1] * 20))
    assert generation.cancel(2)
    generation.step()
    assert generation.cancel(0) and not generation.cancel(0)
    (trace,) = [trace for finished in generation.stream([]) for trace in finished]
    assert generation.backend.scheduler.pool.available == free
    (alone,) = decoder.generate([[2] * 20], item_ids=["1"], max_new_tokens=9, ignore_eos=True)
    assert trace.token_ids == alone.token_ids
