"""Tables in and out of the command: items, targets and sweeps."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from common import EXAMPLES, METAL, strict_json

from sensitivity import sweep
from sensitivity.cli import grids
from sensitivity.files.items.records import read_records
from spotinv_jax import PAPER_EXAMPLE, solve
from spotinv_jax.fields import BASIC_FIELDS

HEADER = "sku,mu,sigma,y_bar,alpha,demand_rate,holding_cost,shortage_cost,fixed_cost"
ROW = "0.03,0.25,8000,0.08,1000,200,4000,500"
GRID = "sweep", "--model", "paper", "--mu", "-0.002:0.02:3", "--y-bar", "2,3,12"


def test_bad_rows_get_their_reason_and_the_rest_are_solved(spotinv, tmp_path):
    rows = [
        f"007,{ROW}",
        f"=1+1,{ROW.replace('500', '-5')}",
        f"@c,{ROW.replace('500', '')}",
        f"NA,{ROW.replace('500', 'five')}",
        f"-12,{ROW.replace('8000', '80000')}",
    ]
    (tmp_path / "items.csv").write_text("\n".join([HEADER, *rows]))
    status, out, err = spotinv("report", tmp_path / "items.csv", "--model", "sulem")
    table = pd.read_csv(io.StringIO(out), dtype=str, keep_default_na=False)
    assert (status, list(table["sku"])) == (0, ["007", "'=1+1", "'@c", "NA", "-12"])
    assert float(table["S"][0]) == pytest.approx(solve(METAL, "sulem").S)
    for reason, part in zip(table["reason"][1:], ["-5", "Missing", "five", "ceiling"], strict=True):
        assert part in reason
    assert "5 items: 1 OK, 1 NO_ORDER, 3 INVALID" in err


def test_an_input_is_never_overwritten(spotinv, tmp_path):
    (path := tmp_path / "items.csv").write_text(f"{HEADER}\n1,{ROW}")
    assert spotinv("report", path, "-o", path)[0] == 2
    assert path.read_text() == f"{HEADER}\n1,{ROW}"


def assert_is_metal(path):
    records = read_records(path, BASIC_FIELDS)
    assert records.numbers.to_numpy().tolist() == [list(map(float, ROW.split(",")))]
    assert records.extras.to_numpy().tolist() == [["007"]]


def test_a_continental_spreadsheet_of_items(tmp_path):
    labels = HEADER.replace("_", " ").title().replace(",", " ; ").replace("Alpha", "Alpha (%)")
    units = ";p.a.;p.a.;€/t;p.a.;t;€;€;€"
    text = f"Items for 2025\n\n{labels}\n{units}\n007;3%;0,25;8.000,00;8;1 000;200;4000;500\n;;\n"
    (tmp_path / "items.csv").write_text(text, encoding="cp1252")
    assert_is_metal(tmp_path / "items.csv")


def test_a_workbook_of_items_keeps_its_formats(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(HEADER.split(","))
    book.active.append([7, *map(float, ROW.split(","))])
    book.active["A2"].number_format, book.active["B2"].number_format = "000", "0%"
    book.save(tmp_path / "items.xlsx")
    assert_is_metal(tmp_path / "items.xlsx")


def test_calibrate_reads_targets_and_prints_strict_json(spotinv, tmp_path):
    known = sweep(PAPER_EXAMPLE.replace(mu=0.01), "paper", y_bar=np.linspace(2, 4.5, 6))
    known.to_pandas()[["y_bar", "s", "S"]].to_csv(tmp_path / "t.tsv", sep="\t", index=False)
    words = "calibrate", tmp_path / "t.tsv", "--model", "paper", "--fit", "mu,sigma", "--json"
    result = strict_json(spotinv(*words, "--plot", tmp_path / "fit.svg")[1])
    assert result["params"]["mu"] == pytest.approx(0.01)
    assert (result["unidentified"], result["standard_error"]["sigma"]) == (["sigma"], None)
    assert "<svg" in (tmp_path / "fit.svg").read_text()


def test_a_gap_in_a_targets_field_is_reported(spotinv, tmp_path):
    (tmp_path / "t.csv").write_text("y_bar,s,S\n2,-0.1,0.3\nn/a,0.3,-0.1\n")
    status, _, err = spotinv("calibrate", tmp_path / "t.csv")
    assert "y_bar is empty in these rows, so the item's value is used: 3." in err
    assert (status, "s must be below S" in err) == (2, True)


@pytest.mark.parametrize(("name", "read"), [("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)])
def test_a_sweep_file_holds_what_the_library_gives(spotinv, tmp_path, name, read):
    assert spotinv(*GRID, "-o", tmp_path / name, "--plot", tmp_path / "a.png")[0] == 0
    expected = sweep(PAPER_EXAMPLE, "paper", mu=[-0.002, 0.009, 0.02], y_bar=[2, 3, 12]).to_pandas()
    pd.testing.assert_frame_equal(
        *(frame.astype({"status": str}) for frame in (read(tmp_path / name), expected)), rtol=1e-9
    )
    assert {path.name for path in tmp_path.iterdir()} == {name, "a.png"}


def test_a_sweep_as_json(spotinv):
    result = strict_json(spotinv(*GRID, "--json", "--wrt", "none")[1])
    assert (len(result["points"]), result["counts"]["NO_SOLUTION"]) == (9, 3)
    assert result["points"][2]["s"] is None


@pytest.mark.parametrize(("kind", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet)])
def test_an_interrupted_sweep_keeps_its_rows_apart(spotinv, tmp_path, monkeypatch, kind, read):
    solve_chunks = grids.solve_chunks

    def two_chunks(*arguments):
        chunks = solve_chunks(*arguments)
        yield from (next(chunks), next(chunks))
        raise KeyboardInterrupt

    monkeypatch.setattr(grids, "solve_chunks", two_chunks)
    (path := tmp_path / f"a.{kind}").write_text("earlier work")
    words = "--model", "sulem", "--y-bar", "7000:9000:1000000", "-o", path
    status, _, err = spotinv("sweep", EXAMPLES / "metal.toml", *words)
    assert (status, path.read_text()) == (130, "earlier work")
    assert f"a.partial.{kind}" in err
    kept = read(tmp_path / f"a.partial.{kind}")["y_bar"]
    assert 0 < len(kept) < 1_000_000
    np.testing.assert_allclose(kept, np.linspace(7000, 9000, 1_000_000)[: len(kept)])
