"""Files that are easy to misread, through the command."""

import functools
import re
import shlex

import pytest
from common import DATA, as_keywords, reference, strict_json

from sensitivity import load


@pytest.mark.parametrize("case", reference("misread/expected"), ids=lambda x: x["command"][:40])
def test_each_file_has_its_outcome(case, spotinv, monkeypatch):
    monkeypatch.chdir(DATA / "misread")
    command, *words = shlex.split(case["command"])
    if case["outcome"] != "warn" and isinstance(case["values"], list):  # a table, left unsolved
        paths, options = as_keywords(words)
        for item, values in zip(load(*paths, **options), case["values"], strict=True):
            fields = item.completed().fields
            assert {name: fields[name] for name in values} == pytest.approx(values, rel=3e-3)
        return
    status, out, err = spotinv(command, *words, "--json")
    if case["outcome"] == "warn":
        assert re.search(case["mentions"], err)
    elif case["outcome"] == "either" and status == 2:
        assert "--where" in err
    else:
        assert status == 0, err
        for path, value in case["values"].items():
            found = functools.reduce(dict.get, path.split("."), strict_json(out))
            limits = {"abs": 1 / 24} if "maturities" in path else {"rel": 3e-3}
            assert found == pytest.approx(value, **limits)
