"""Files that are easy to misread, through the command."""

import functools
import re
import shlex

import pytest
from common import DATA, reference, strict_json

CASES = [  # those with terms compile a plan of their own
    pytest.param(x, id=x["command"][:40], marks=[pytest.mark.slow] * ("lot_rule" in x["command"]))
    for x in reference("misread/expected")
]


@pytest.mark.parametrize("case", CASES)
def test_each_file_has_its_outcome(case, spotinv, monkeypatch):
    monkeypatch.chdir(DATA / "misread")
    status, out, err = spotinv(*shlex.split(case["command"]), "--json")
    if case["outcome"] == "warn":
        assert re.search(case["mentions"], err)
    elif case["outcome"] == "either" and status == 2:
        assert "--where" in err
    elif isinstance(case["values"], list):
        for row, values in zip(strict_json(out or err)["items"], case["values"], strict=True):
            assert {name: row[name] for name in values} == pytest.approx(values, rel=3e-3)
    else:
        assert status == 0, err
        for path, value in case["values"].items():
            found = functools.reduce(dict.get, path.split("."), strict_json(out))
            limits = {"abs": 1 / 24} if "maturities" in path else {"rel": 3e-3}
            assert found == pytest.approx(value, **limits)
