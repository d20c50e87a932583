"""import-linter checks the order of the packages. It cannot see into `kernels/`."""

import importlib
import re
from pathlib import Path

import pytest

from ecusum_fast.engine.sequence import Request
from ecusum_fast.moved import HOMES
from ecusum_fast.recipe import Recipe
from ecusum_fast.settings import Sampling


def test_the_kernels_import_nothing_above_them():
    sources = [path.read_text() for path in Path(__file__).parents[1].glob("kernels/**/*.py")]
    assert set(re.findall(r"(?m)^ *(?:from|import) ecusum_fast\.?(\w*)", "".join(sources))) == {
        "kernels"
    }
    assert not (Path(__file__).parents[1] / "kernels" / "__init__.py").exists()


@pytest.mark.parametrize("old", HOMES)
def test_released_paths_give_the_same_modules(old):
    assert importlib.import_module(old) is importlib.import_module(HOMES[old])


def test_released_names_that_moved():
    from ecusum_fast import calibrations
    from ecusum_fast.analysis import calibration_file, corpus, sweep
    from ecusum_fast.engine import self_check
    from ecusum_fast.evaluation import sharing

    assert self_check.check_kernels
    assert (calibration_file.Calibration, corpus.Origin) == (
        calibrations.Calibration,
        calibrations.Origin,
    )
    assert sweep.vanilla_folder is sharing.vanilla_folder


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
