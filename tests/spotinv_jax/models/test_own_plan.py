"""`custom_plan` against exact solutions on whole units, the built-in plan, and simulation."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
from common import DATA, dated_case, strict_json
from jax.scipy.stats import poisson

from sensitivity import decide, gradients
from spotinv_jax import Calendar, Params, custom_plan, field, plan

REFERENCE = strict_json((DATA / "parts.json").read_text())
CASES = {case["name"]: case for case in REFERENCE["cases"]}
FIELDS = {"K": "fixed_cost", "h": "holding_cost", "p": "shortage_cost"}
METAL, WEEKLY = dated_case("metal, weekly")
slow = pytest.mark.slow


@dataclasses.dataclass(frozen=True, kw_only=True)
class Textbook(Params):
    lost: float = 0.0
    decay: float = field(0.0, bounds=(0, 1))
    off: float = 0.0
    big: float = 30.0
    today: float = 0.0


def order_cost(quantity, price, p):
    return p.fixed_cost + price * quantity * (1 - p.off * (quantity >= p.big))


def stock_cost(stock, price, p):
    return p.holding_cost * jnp.maximum(stock, 0) + p.shortage_cost * jnp.maximum(-stock, 0)


def whole_units(mean, p):
    return np.arange(160), poisson.pmf(np.arange(160), mean)


def carry_over(stock, p):
    return jnp.where(stock > 0, (1 - p.decay) * stock, (1 - p.lost) * stock)


@functools.cache
def textbook_model(steps, sizes=None, chances=None, priced=False):
    three = CASES["three prices"]
    chain = (three["prices"], three["moves"]) if priced else ([0.0], [[1.0]])
    return custom_plan(
        Calendar(1, steps),
        order_cost,
        stock_cost,
        (lambda mean, p: (sizes, chances)) if sizes else whole_units,
        lambda p: (*chain, p.today),
        carry_over,
        salvage=lambda stock, price, p: 0.0,
        jumps=lambda p: p.big,
    )


def textbook(case):
    seasons = np.broadcast_to(case["mean"], case["steps"])[: np.size(case["mean"])]
    listed = (tuple(case[key]) for key in ("sizes", "chances") if key in case)
    model = textbook_model(case["steps"], *listed, priced="prices" in case)
    item = Textbook(
        **{name: case[key] for key, name in FIELDS.items()},
        **{key: float(case[key]) for key in ("lost", "decay", "off", "today") if key in case},
        mu=0, sigma=0, y_bar=1, alpha=-np.log(case["discount"]), demand_rate=1,
        max_order=case.get("max_order"),
    )  # fmt: skip
    return item, model.replace(demand=(np.arange(seasons.size), seasons))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if "prices" in CASES[x] else slow) for x in CASES]
)
def test_reference_values(name):
    case = CASES[name]
    item, model = textbook(case)
    found = gradients(item, [FIELDS.get(key, key) for key in case["gradients"]], model)
    cost, order, slope = (2e-3, 1, 0.05) if "decay" in case else (1e-4, 0, 0.02)
    assert found.solution.cost == pytest.approx(case["cost"], rel=cost)
    assert abs(decide(item, model).order_now - case["order_now"]) <= order
    assert list(found.jacobian["cost"].values()) == pytest.approx(
        list(case["gradients"].values()), rel=slope
    )


@slow
@pytest.mark.parametrize("row", REFERENCE["zheng_federgruen"], ids=lambda row: str(row["mean"]))
def test_zheng_and_federgruens_table(row):
    case = {"K": 64, "h": 1, "p": 9, "discount": 1, "mean": row["mean"]}
    short, long = (plan(*textbook(case | {"steps": steps})) for steps in (120, 240))
    assert long.order_now == row["S"]
    assert (long.cost - short.cost) / 120 == pytest.approx(row["cost"], abs=0.006)
