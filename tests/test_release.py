"""What the first release offered and stored keeps working. Its own code wrote the files."""

import json
import pickle

import jax
import pandas as pd
import pytest
from common import DATA, ROOT, strict_json
from interface import COMMANDS, flags, shape_of, signatures

from spotinv_jax import PAPER_EXAMPLE, Params, solve

RELEASE = DATA / "release-1"
PROMISED = json.loads((RELEASE / "interface.json").read_text())


def test_every_name_takes_the_arguments_that_it_took():
    now = signatures()
    for name, parameters in PROMISED["signatures"].items():
        positional = [each for each in parameters if each.startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert set(parameters) <= set(now[name]), name
        assert all("=" in each for each in set(now[name]) - set(parameters)), name


@pytest.mark.parametrize("command", PROMISED["flags"])
def test_every_flag_is_still_there(spotinv, command):
    assert set(PROMISED["flags"][command]) <= set(flags(spotinv(command, "--help")[1]))


@pytest.mark.parametrize("command", COMMANDS)
def test_json_keeps_its_keys_and_tables_their_columns(spotinv, command, monkeypatch):
    monkeypatch.chdir(ROOT)
    promised, now = PROMISED["outputs"][command], shape_of(spotinv(*command.split())[1])
    assert set(promised) <= set(now)
    assert "--json" in command or now[: len(promised)] == promised


def test_pickles_open_whole():
    params, solution = pickle.loads((RELEASE / "params_and_solution.pickle").read_bytes())
    assert params == PAPER_EXAMPLE
    assert (params.lead_time, len(jax.tree.leaves(params))) == (None, 9)
    assert pytest.approx(solution.S, rel=1e-12) == solve(params, "sulem").S
    assert solution.ok


def test_a_basic_item_still_maps_over_nine_axes(x64):
    axes = Params(**dict.fromkeys(PAPER_EXAMPLE.given()) | {"y_bar": 0})
    rows = PAPER_EXAMPLE.replace(y_bar=jax.numpy.array([2.0, 3.0]))
    found = jax.vmap(lambda item: solve(item, "sulem").S, in_axes=(axes,))(rows)
    assert found[1] == pytest.approx(solve(PAPER_EXAMPLE, "sulem").S)


def test_stored_items_and_results_give_the_same_numbers(spotinv, tmp_path):
    metal = strict_json(spotinv("report", RELEASE / "metal.toml", "--json")[1])
    assert (metal["s"], metal["S"]) == pytest.approx((-6.306, 37.764), abs=5e-4)
    stored = pd.read_parquet(RELEASE / "results.parquet")
    for name in ("items.csv", "results.csv", "results.parquet"):
        spotinv("report", RELEASE / name, "--model", "sulem", "-o", tmp_path / "now.parquet")
        now = pd.read_parquet(tmp_path / "now.parquet")
        pd.testing.assert_frame_equal(now[list(stored)], stored, check_dtype=False, atol=1e-9)
