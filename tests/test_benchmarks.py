"""Every benchmark runs, at a token size. Nothing here is timed."""

import re

import pandas as pd
import pytest
from common import ROOT, python

pytestmark = pytest.mark.slow
FOLDER = ROOT / "benchmarks"
IN_PARTS = sorted(x.name for x in FOLDER.glob("*.py") if "    run_parts(" in x.read_text("utf-8"))


def test_every_script_is_run_here_or_by_another():
    helpers = {"one_sweep.py", "peers.py", "problems.py", "timing.py", "worker.py"}
    assert {x.name for x in FOLDER.glob("*.py")} == {*IN_PARTS, "curves.py", *helpers}


@pytest.mark.parametrize("script", IN_PARTS)
def test_each_part_prints_its_heading_and_figures_follow(script):
    finished = python(FOLDER / script, BENCHMARK_SMOKE="1")
    assert finished.returncode == 0, finished.stderr[-3000:]
    source = (FOLDER / script).read_text("utf-8")
    for part in re.search(r"run_parts\((.*)\)", source)[1].split(", "):
        assert re.search(rf'def {part}\(.*\n    """(.*)"""', source)[1] in finished.stdout
    assert re.search(r"(?m)^  .*\d\.\d", finished.stdout)


def test_the_benchmark_of_curves_reads_files_and_fills_its_table(tmp_path):
    days = pd.date_range("2020-01-01", periods=60, freq="7D")
    spot = pd.DataFrame({"date": days, "price": 3 + days.month / 50})
    spot.to_csv(tmp_path / "spot.csv", index=False)
    futures = spot.merge(pd.DataFrame({"ahead": [1, 2, 3]}), how="cross")
    futures["delivery"] = (futures["date"].dt.to_period("M") + futures.pop("ahead")).astype(str)
    futures.to_csv(tmp_path / "futures.csv", index=False)
    finished = python(
        FOLDER / "curves.py", "--gas", tmp_path / "spot.csv", tmp_path / "futures.csv"
    )
    assert finished.stdout.count("| gas, 2020 to 2021 |") == 4, finished.stderr[-3000:]
