"""Files that are easy to misread, through the command."""

import functools
import re
import shlex

import pytest
from common import DATA, reference, strict_json

from sensitivity.cli import table


@pytest.fixture(autouse=True)
def tables_are_not_solved(monkeypatch):
    """Have the command print each item of a table as it would hand it to the solver."""
    monkeypatch.setattr(
        table, "solve_table", lambda _, items, *__, **___: (items.numbers, "Read", [])
    )


@pytest.mark.parametrize("case", reference("misread/expected"), ids=lambda x: x["command"][:40])
def test_each_file_has_its_outcome(case, spotinv, monkeypatch):
    monkeypatch.chdir(DATA / "misread")
    status, out, err = spotinv(*shlex.split(case["command"]), "--json")
    if case["outcome"] == "warn":
        assert re.search(case["mentions"], err)
    elif case["outcome"] == "either" and status == 2:
        assert "--where" in err
    elif isinstance(case["values"], list):
        for row, values in zip(strict_json(out or err)["items"], case["values"], strict=True):
            row = {"stock": 0.0} | row  # the default, which the solver fills in
            assert {name: row[name] for name in values} == pytest.approx(values, rel=3e-3)
    else:
        assert status == 0, err
        for path, value in case["values"].items():
            found = functools.reduce(dict.get, path.split("."), strict_json(out))
            limits = {"abs": 1 / 24} if "maturities" in path else {"rel": 3e-3}
            assert found == pytest.approx(value, **limits)
