import io
import os
import socket
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from common import EXAMPLES, python

from sensitivity import batch, gradients, sweep, sweeps
from sensitivity._common import progress
from spotinv_jax import PAPER_EXAMPLE, Status

AXES = {"y_bar": [2.0, 3.0, 12.0], "mu": [-0.001, 0.015, 0.02, 0.5]}


@pytest.fixture(scope="module")
def grid():
    return sweep(PAPER_EXAMPLE, "paper", **AXES)


def test_each_point_equals_a_single_solve(grid):
    assert grid.S.shape == (3, 4)
    for i, j in np.ndindex(2, 3):
        item = PAPER_EXAMPLE.replace(y_bar=AXES["y_bar"][i], mu=AXES["mu"][j])
        g = gradients(item, model="paper")
        assert grid.cost[i, j] == pytest.approx(g.solution.cost, rel=1e-12)
        assert grid.jacobian["S"]["mu"][i, j] == pytest.approx(g.jacobian["S"]["mu"], rel=1e-10)
        assert grid.elasticity["s"]["y_bar"][i, j] == pytest.approx(g.elasticity["s"]["y_bar"])


def test_failed_points_keep_their_place_and_are_counted(grid):
    assert list(grid.status[2]) == 3 * [Status.NO_SOLUTION] + [Status.INVALID]
    assert np.array_equal(np.isnan(grid.jacobian["cost"]["mu"]), ~grid.ok)
    assert "12 points: 6 OK, 3 INVALID, 3 NO_SOLUTION" in repr(grid)


def test_tables_keep_points_and_values_together(grid):
    frame, data = grid.to_pandas(), grid.to_xarray()
    assert list(frame.columns[:3]) == ["y_bar", "mu", "s"]
    row = frame.set_index(["y_bar", "mu"]).loc[3.0, 0.02]
    assert (row["status"], row["dS_dmu"]) == ("OK", grid.jacobian["S"]["mu"][1, 2])
    assert data["S"].sel(y_bar=3.0, mu=0.02) == grid.S[1, 2]


def test_a_batch_broadcasts_and_may_skip_gradients(grid):
    items = PAPER_EXAMPLE.replace(y_bar=np.c_[AXES["y_bar"]], mu=np.array(AXES["mu"]))
    result = batch(items, "paper", wrt=())
    np.testing.assert_allclose(result.S, grid.S, rtol=1e-12)
    assert result.jacobian["S"] == {}
    assert result.to_xarray()["mu"].shape == (3, 4)
    assert pytest.approx(grid.S[1, 1]) == batch(PAPER_EXAMPLE, "paper").S
    assert batch(PAPER_EXAMPLE.replace(mu=np.array([])), "paper").to_pandas().empty


def test_a_new_length_does_not_compile_again_and_chunks_stay_in_order(grid, compilations):
    for count in (1, 2049, 30_001):
        result = sweep(PAPER_EXAMPLE, "paper", y_bar=np.linspace(3, 2, count))
        assert result.S[0] == pytest.approx(grid.S[1, 1], rel=1e-12)
        assert (np.diff(result.S) > 0).all()
    assert not compilations


def test_working_memory_does_not_grow_with_the_sweep(grid):
    def overhead(count):
        tracemalloc.start()
        result = sweep(PAPER_EXAMPLE, "paper", y_bar=np.linspace(2, 3, count), mu=np.zeros(100))
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert result.ok.all()
        return peak - kept

    in_flight = (2 * progress.worker_count() + 2) * 2**20
    assert overhead(5000) < overhead(500) + in_flight


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_shows_only_on_a_terminal(terminal, monkeypatch):
    errors = io.StringIO()
    errors.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", errors)
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    sweep(PAPER_EXAMPLE, "paper", mu=[0.01])
    assert "100%" in errors.getvalue() if terminal else not errors.getvalue()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_the_progress_bar_shows_on_a_terminal_of_no_size(monkeypatch):
    screen, terminal = os.openpty()
    with open(terminal, "w") as errors:
        monkeypatch.setattr(sys, "stderr", errors)
        monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
        sweep(PAPER_EXAMPLE, "paper", mu=[0.01])
        print(file=errors, flush=True)
        assert b"%|" in os.read(screen, 4096)
    os.close(screen)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "at least one axis"),
        ({"mu": []}, "one or more values"),
        ({"sigam": [0.1]}, "sigma"),
        (dict.fromkeys(["mu", "sigma", "y_bar"], np.ones(2000)), "8,000,000,000 points"),
        ({"mu": np.zeros(10_000), "sigma": np.ones(1000)}, "10,000,000 points need 1.9 GiB"),
    ],
)
def test_a_bad_grid_is_refused(axes, message, monkeypatch):
    monkeypatch.setattr(sweeps, "_memory", lambda: 2**30)
    with pytest.raises(ValueError, match=message):
        sweep(PAPER_EXAMPLE, "paper", **axes)


WORKER = """
import sys, jax, numpy as np
output, model, count = sys.argv[1:]
assert jax.device_count() == 2
from sensitivity import sweep
from spotinv_jax import PAPER_EXAMPLE
result = sweep(PAPER_EXAMPLE, model, y_bar=np.linspace(-1, 12, int(count)))
np.save(output, [result.S, result.jacobian["cost"]["mu"], result.status])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "count"),
    [("paper", 9001), ("optimal", 37)],
)
def test_two_devices_give_the_result_of_one(model, count, tmp_path):
    finished = python("-c", WORKER, tmp_path / "0.npy", model, count, JAX_NUM_CPU_DEVICES="2")
    assert finished.returncode == 0, finished.stderr
    one = sweep(PAPER_EXAMPLE, model, y_bar=np.linspace(-1, 12, count))
    expected = [one.S, one.jacobian["cost"]["mu"], one.status]
    np.testing.assert_allclose(np.load(tmp_path / "0.npy"), expected, rtol=1e-9)


@pytest.mark.slow
def test_two_processes_on_loopback_give_the_result_of_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda rank: python(EXAMPLES / "distributed.py", address, 2, rank), [0, 1])
    one = sweep(PAPER_EXAMPLE, "paper", y_bar=np.linspace(1, 12, 20_000))
    for rank, finished in enumerate(runs):
        assert f"Rank {rank} of 2: {one}" in finished.stdout, finished.stderr
    pd.testing.assert_frame_equal(pd.read_parquet("sweep.parquet"), one.to_pandas(), rtol=1e-9)
