"""What the cache keeps, and when it must not be trusted."""

import io
import shutil
import time

import jax
import pytest
from common import ROOT, python

from sensitivity import cache
from sensitivity._common import progress
from spotinv_jax import PAPER_EXAMPLE, solve
from spotinv_jax._core import lazy, rows
from spotinv_jax._core.compiling import compiled

SOLVE = """
import pathlib, sys, sensitivity, spotinv_jax
{before}
print(f"{{spotinv_jax.solve(spotinv_jax.PAPER_EXAMPLE, 'sulem').S:.4f}}")
"""


@pytest.mark.parametrize(
    ("settings", "before", "kept"),
    [
        ({}, "", True),
        ({"SPOTINV_NO_CACHE": "1"}, "", False),
        ({}, "sensitivity.disable_cache()", False),
    ],
)
def test_the_toolkit_keeps_programs_unless_told_not_to(tmp_path, settings, before, kept):
    finished = python(
        "-c", SOLVE.format(before=before), SPOTINV_CACHE_DIR=str(tmp_path), **settings
    )
    assert (finished.stdout, finished.stderr) == ("0.5584\n", "")
    assert any(tmp_path.iterdir()) == kept


@pytest.mark.slow
def test_an_upgrade_under_a_running_process_poisons_nothing(tmp_path):
    for package in ("spotinv_jax", "sensitivity"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.pyc"))
    upgrade = """
import spotinv_jax.solver
file = pathlib.Path(spotinv_jax.__file__).parent / "_core" / "rows.py"
file.write_text(file.read_text().replace("values.S * units", "2 * values.S * units"))
"""
    settings = {"SPOTINV_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    answers = [python("-P", "-c", SOLVE.format(before=x), **settings).stdout for x in (upgrade, "")]
    assert answers == ["0.5584\n", "1.1169\n"]


def draw(seed):
    return jax.random.normal(jax.random.key(seed), (4,))


def test_settings_that_change_results_and_other_libraries_are_in_the_key(monkeypatch):
    keys = []
    monkeypatch.setattr(lazy, "store", lambda key, build: keys.append(key) or build())
    program, drawn = compiled(versions=" with optax 1.0")(draw), []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            drawn.append(program(0).tolist())
            assert drawn[-1] == pytest.approx(draw(0).tolist())
    assert drawn[0] != drawn[1] and keys[0] != keys[1] and "optax 1.0" in keys[0]


@pytest.mark.parametrize(("module", "said"), [("ipykernel.iostream", True), ("io", False)])
def test_a_notebook_hears_of_compiling_and_progress_and_a_file_does_not(monkeypatch, module, said):
    monkeypatch.setattr(
        "sys.stderr", stream := type("Stream", (io.StringIO,), {"__module__": module})()
    )
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0.0)
    monkeypatch.setattr(progress, "_said", set())
    cache._Folder(None)(None, lambda: time.sleep(0.3))
    with progress.progress_bar(3, "points", True) as bar:
        bar.update(3)
    assert ("compiling" in stream.getvalue(), "points" in stream.getvalue()) == (said, said)


def test_a_first_solve_builds_each_of_its_two_programs_once(monkeypatch):
    built = []
    monkeypatch.setattr(lazy, "store", lambda key, build: built.append(key) or build())
    for program in (rows._search, rows._differentiate_alone):
        monkeypatch.setattr(program, "_loaded", {})
    solve(PAPER_EXAMPLE, "sulem")
    assert [key.partition("(")[0].rpartition(".")[2] for key in built] == [
        "search_row",
        "differentiate",
    ]
