"""Items and helpers that several test files use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

from spotinv_jax import Calendar, Params, Plan
from spotinv_jax.extend import pose

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
EXAMPLES = ROOT / "examples"
# A process that has read from JAX's cache writes nothing to ours, so tests of ours switch it off.
NO_JAX_CACHE = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
MODELS = ("paper", "sulem", "optimal")
METAL = Params(
    mu=0.03, sigma=0.25, y_bar=8000.0, alpha=0.08,
    demand_rate=1000.0, holding_cost=200.0, shortage_cost=4000.0, fixed_cost=500.0,
)  # fmt: skip


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def general_case(name):
    (row,) = (row for row in reference("general") if row["name"] == name)
    return Params(**row["params"])


def dated_case(name):
    (row,) = (row for row in reference("dated") if row["name"] == name)
    return Params(**row["params"]), Calendar(**row["calendar"])


def solved(item, calendar):
    """Return the plan from the program of `gradients`, which other tests have compiled."""
    return Plan.of(item, calendar, pose(item, calendar).solve(True))


def stack(items):
    return jax.tree.map(lambda *values: np.array(values, dtype=float), *items)


def as_keywords(words):
    """Return a command's files, and its flags as the keywords of the same names."""
    words = iter(x for word in words for x in word.split("=", word.startswith("--")))
    paths, keywords = [], {}
    for word in words:
        name = word.lstrip("-").replace("-", "_")
        if not word.startswith("-"):
            paths.append(word)
        elif name in ("what_if", "reverting", "month_ends"):
            keywords[name] = True
        elif name in ("where", "map", "held", "bound"):
            keywords.setdefault(name, {}).update([next(words).split("=")])
        else:
            keywords["recipes" if name == "recipe" else name] = next(words)
    return paths, keywords


def strict_json(text):
    def refuse(token):
        raise AssertionError(f"{token} is not JSON")

    return json.loads(text, parse_constant=refuse)


def python(*arguments, **environment):
    """Run a new interpreter, and return the finished process."""
    command = [sys.executable, *map(str, arguments)]
    env = os.environ | environment
    return subprocess.run(
        command, capture_output=True, text=True, env=env, timeout=900, check=False
    )
