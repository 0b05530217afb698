"""What the cache keeps, and when it must not be trusted."""

import io
import os
import shutil
import sys
import time

import jax
import pytest
from common import NO_JAX_CACHE, ROOT, python

from sensitivity import cache
from sensitivity._common import progress
from spotinv_jax._core import store
from spotinv_jax._core.compiling import compiled

SOLVE = """
import pathlib, sys, sensitivity, spotinv_jax
{before}
print(f"{{spotinv_jax.solve(spotinv_jax.PAPER_EXAMPLE, 'sulem').S:.4f}}")
"""


@pytest.mark.slow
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
        "-c",
        SOLVE.format(before=before),
        SPOTINV_CACHE_DIR=str(tmp_path),
        **NO_JAX_CACHE,
        **settings,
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
    settings |= NO_JAX_CACHE
    answers = [python("-P", "-c", SOLVE.format(before=x), **settings).stdout for x in (upgrade, "")]
    assert answers == ["0.5584\n", "1.1169\n"]


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    settings = {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for ours in ("first", "second", "second"):
        settings["SPOTINV_CACHE_DIR"] = str(tmp_path / ours)
        finished = python("-c", SOLVE.format(before=""), **settings)
        assert finished.stdout == "0.5584\n", finished.stderr
    assert any((tmp_path / "jax").iterdir()) and any((tmp_path / "first").iterdir())


def draw(seed):
    return jax.random.normal(jax.random.key(seed), (4,))


def test_settings_that_change_results_and_other_libraries_are_in_the_key(monkeypatch):
    keys = []
    monkeypatch.setattr(store, "current", lambda key, build: keys.append(key) or build())
    program, drawn = compiled(versions=" with optax 1.0")(draw), []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            drawn.append(program(0).tolist())
            assert drawn[-1] == pytest.approx(draw(0).tolist())
    assert drawn[0] != drawn[1] and keys[0] != keys[1] and "optax 1.0" in keys[0]


FEW_MAPS = """
import jax.numpy as jnp
from spotinv_jax._core import compiling
from spotinv_jax._core.compiling import compiled
program = compiled(static_argnums=(1,))(lambda x, power: jnp.cumsum(x**power).sum())
program(jnp.ones(3), 0)
start = compiling.maps_in_use()
if {limited}:
    compiling.maps_allowed = lambda: start + 150
assert [program(jnp.arange(3.0), n) for n in range(1, 51)] == [2 + 2.0**n for n in range(1, 51)]
print(compiling.maps_in_use() - start)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_programs_are_released_before_the_memory_maps_run_out():
    settings = NO_JAX_CACHE | {"JAX_ENABLE_X64": "1"}
    free, limited = (python("-c", FEW_MAPS.format(limited=x), **settings) for x in (False, True))
    assert free.returncode == limited.returncode == 0, free.stderr + limited.stderr
    assert int(limited.stdout) < 150 < int(free.stdout)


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


@pytest.mark.slow
def test_the_cache_deletes_only_its_own_old_files(tmp_path):
    ours = ["program-v2-" + 64 * "a", "program-v3-" + 64 * "0" + ".draft"]
    theirs = ["program-v2.py", "program-very-important", "program-v3-" + 64 * "a" + ".bak"]
    for name in ours + theirs:
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    (tmp_path / (recent := "program-v3-" + 64 * "b")).touch()
    python("-c", SOLVE.format(before=""), SPOTINV_CACHE_DIR=str(tmp_path), **NO_JAX_CACHE)
    left = {file.name for file in tmp_path.iterdir()}
    assert left > {*theirs, recent} and not left & set(ours)
