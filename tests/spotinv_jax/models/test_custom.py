"""A user's own model, and own fields."""

import dataclasses
import math
import pickle
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import EXAMPLES

import sensitivity
from sensitivity import batch, calibrate, gradients, hessian, plots, study, sweep
from spotinv_jax import (
    PAPER_EXAMPLE,
    Params,
    Status,
    cost_curve,
    custom_model,
    field,
    fill_rate,
    policy_curve,
    price_ceiling,
    simulate,
    solve,
    trigger_price,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Perishable(Params):
    decay: float = field(0.0, bounds=(0, 1))
    scale: float = 1.0


ITEM = Perishable(
    mu=0, sigma=0, y_bar=1, alpha=0.1,
    demand_rate=1300, holding_cost=0.225, shortage_cost=5, fixed_cost=8,
)  # fmt: skip
PLAIN = Params(**{name: getattr(ITEM, name) for name in PAPER_EXAMPLE.given()})


def cost(s, S, p):
    storage = ((p.holding_cost + p.decay * p.y_bar) * S**2 + p.shortage_cost * s**2) / 2
    return (p.fixed_cost * p.demand_rate + storage) / (S - s)


def guess(p):
    return -p.scale, p.scale


def closed_form(p):
    h, b = p.holding_cost + p.decay * p.y_bar, p.shortage_cost
    order = jnp.sqrt(2 * p.fixed_cost * p.demand_rate * (h + b) / (h * b))
    S = order * b / (h + b)
    return {"s": S - order, "S": S, "order_quantity": order, "cost": h * S}


def equations(s, S, p):
    h = p.holding_cost + p.decay * p.y_bar
    return h * S + p.shortage_cost * s, h * S * (S - s) / 2 - p.fixed_cost * p.demand_rate


MODEL = custom_model(cost, guess)


@pytest.mark.parametrize("model", [MODEL, custom_model(cost, guess, equations)], ids=["cost", "eq"])
def test_the_order_quantity_with_backorders_and_its_gradients(model, x64):
    found = gradients(ITEM, ITEM.given(), model)
    assert found.solution.order_quantity == pytest.approx(310.8126, abs=1e-4)
    assert found.solution.cost == pytest.approx(66.9214, abs=1e-4)
    for output, slopes in jax.jit(jax.jacfwd(closed_form))(found.params).items():
        assert found.jacobian[output] == pytest.approx(
            jax.tree.map(float, slopes.given()), rel=1e-9, abs=1e-12
        )


@pytest.mark.parametrize(("quantity", "money"), [(1e9, 1e-9), (1e-9, 1e12), (1e6, 1e6)])
def test_the_size_of_the_units_and_of_the_guess_does_not_matter(quantity, money):
    rates = {
        name: getattr(ITEM, name) * money / quantity for name in ("holding_cost", "shortage_cost")
    }
    item = ITEM.replace(demand_rate=1300 * quantity, fixed_cost=8 * money, **rates)
    found = gradients(item, (), MODEL).solution
    assert (found.order_quantity, found.cost) == pytest.approx(
        (310.81255 * quantity, 66.92136 * money)
    )


@pytest.mark.slow
def test_every_transform_and_order_with_a_bad_row_beside(x64):
    def S(decay):
        return solve(ITEM.replace(decay=decay), MODEL).S

    def exact(decay):
        return closed_form(ITEM.replace(decay=decay))["S"]

    slopes = jax.jit(jax.vmap(jax.grad(S)))(np.array([0.1, 2.0]))
    assert slopes.tolist() == pytest.approx([float(jax.grad(exact)(0.1)), 0.0], rel=1e-9)
    third = jax.jit(jax.grad(jax.hessian(S)))(0.1)
    assert third == pytest.approx(float(jax.grad(jax.hessian(exact))(0.1)), rel=1e-8)
    assert type(jax.grad(lambda p: solve(p, MODEL).cost)(jax.tree.map(float, ITEM))) is Perishable


@pytest.mark.slow
def test_the_toolkit_takes_a_model_and_its_fields(x64):
    item = ITEM.replace(decay=0.1)
    swept = sweep(item, MODEL, "decay", decay=[0.0, 0.3, 1.5])
    assert swept.S[1] == pytest.approx(float(closed_form(item.replace(decay=0.3))["S"]), rel=1e-9)
    assert swept.status.tolist() == [Status.OK, Status.OK, Status.INVALID]
    assert swept.S[1] == batch(item.replace(decay=np.array([0.3])), MODEL, "decay").S
    assert plots.plot_sweep(pickle.loads(pickle.dumps(swept))).get_xlabel() == "decay"
    second = jax.hessian(lambda x: closed_form(item.replace(decay=x))["cost"])(0.1)
    assert hessian(item, "cost", "decay", MODEL).iloc[0, 0] == pytest.approx(
        float(second), rel=1e-6
    )
    fit = calibrate(item, {"S": swept.S[1]}, "decay", MODEL)
    assert (type(fit.params), fit.params.decay) == (Perishable, pytest.approx(0.3, rel=1e-6))
    assert calibrate(item, {"S": 1e3}, "decay", MODEL).on_bound == ("decay",)
    ranked = study(item, MODEL, decay=(0, 0.5), fixed_cost=(7, 9)).ranked("S")
    assert ranked == ["decay", "fixed_cost"]
    with pytest.raises(ValueError, match="decay must be at most 1"):
        study(item, MODEL, decay=(0, 2))
    curve = policy_curve(item, [1.0, 3.0], MODEL)
    assert curve.S[1] == pytest.approx(swept.S[1], rel=1e-9)


@pytest.mark.slow
def test_a_root_that_is_no_minimum_is_no_solution():
    saddle = custom_model(lambda s, S, p: (s + 1) ** 2 - (S - 1) ** 2, guess)
    assert solve(ITEM, saddle).status == Status.NO_SOLUTION
    no_root = custom_model(cost, guess, lambda s, S, p: (s + 1, S**2 + 1 + S / 9))
    assert solve(ITEM, no_root).status == Status.NOT_CONVERGED


@pytest.mark.slow
def test_two_models_with_one_name_share_no_program(tmp_path):
    def at(level):
        return custom_model(lambda s, S, p: s**2 + (S - level) ** 2, guess, name="optimal")

    try:
        sensitivity.enable_cache(tmp_path)
        assert [solve(ITEM, at(level)).S for level in (2, 3)] == pytest.approx([2, 3])
        assert not any(tmp_path.iterdir())
    finally:
        sensitivity.enable_cache()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"cost": lambda s, S, p: jnp.array([s, S])}, r"one number, but .* shape \(2,\)"),
        ({"cost": lambda s, S, p: None}, "one number, but returns None"),
        ({"guess": lambda p: (1, 2, 3)}, "two numbers, but returns 3 values"),
        ({"equations": lambda s, S, p: s}, r"equations\(s, S, params\) must return two"),
        ({"cost": lambda s, S, p: p.decy}, "params.decy, but .* Did you mean 'decay'"),
        ({"cost": lambda s, S, p: s * p.lead_time}, "reads lead_time, which the item leaves out"),
        ({"cost": lambda s, S, p: math.exp(s)}, "Use jax.numpy"),
        ({"cost": lambda s, S: s}, r"cost\(s, S, params\) failed: .*3 were given"),
        ({"cost": lambda s, S, p: jnp.log(s) + S}, "NaN or infinity in cost at the guess, s = -1"),
        ({"guess": lambda p: (2, 1)}, "s = 2 and S = 1"),
    ],
)
def test_mistakes_are_told_in_the_users_terms(functions, message):
    with pytest.raises(ValueError, match=message):
        solve(ITEM, custom_model(**{"cost": cost, "guess": guess} | functions))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(ITEM.replace(decay=2), MODEL), "decay is 2, but must be at most 1"),
        (lambda: solve(ITEM), "would ignore decay, scale. Use a custom_model"),
        (lambda: simulate(ITEM, (0, 1)), "would ignore decay"),
        (lambda: fill_rate(ITEM, 0, 1), "would ignore decay"),
        (lambda: price_ceiling(ITEM, MODEL), "price_ceiling cannot serve the 'custom' model"),
        (lambda: trigger_price(ITEM, MODEL), "trigger_price cannot serve"),
        (lambda: sensitivity.decide(ITEM, MODEL), "decide cannot serve"),
        (lambda: gradients(PLAIN, "decay"), "Unknown field 'decay'"),
        (lambda: field(sign="plus"), "Unknown sign"),
        (lambda: field(sign="positive", bounds=(-2, -1)), "leave no range"),
    ],
)
def test_what_cannot_be_served_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_subclass_without_the_decorator_is_told_so():
    class Forgetful(Params):
        decay: float = 0.0

    with pytest.raises(TypeError, match="is no dataclass"):
        solve(Forgetful(**PLAIN.given()), MODEL)


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(EXAMPLES / "own_model.py")


@pytest.mark.slow
def test_the_example_tends_to_sulems_model(example):
    item, steady = example["item"].replace(noise=1e-4), solve(PAPER_EXAMPLE, "sulem")
    found = solve(item, example["model"])
    assert (found.s, found.S, found.cost) == pytest.approx((steady.s, steady.S, steady.cost), 1e-6)
    stocks = np.array([-2.0, 3.0])
    np.testing.assert_allclose(
        cost_curve(item, stocks, example["model"]), cost_curve(PAPER_EXAMPLE, stocks, "sulem"), 1e-6
    )


@pytest.mark.slow
def test_the_example_costs_what_a_simulation_says(example):
    p = example["item"].replace(noise=0.3, alpha=0.2, y_bar=0.3)
    found, rng, step = solve(p, example["model"]), np.random.default_rng(0), 0.02
    stock, total = np.full(8000, p.stock), np.zeros(8000)
    # Watched only at steps, a diffusion overshoots by 0.5826 of a step's standard deviation.
    reorder = found.s + 0.5826 * p.noise * step**0.5
    for time in np.arange(0, 10 / p.alpha, step):
        order = np.where(stock <= reorder, found.S - stock, 0.0)
        used = rng.normal(p.demand_rate * step, p.noise * step**0.5, stock.size)
        level = stock + order - used / 2
        running = np.where(level > 0, p.holding_cost, -p.shortage_cost) * level * step
        total += math.exp(-p.alpha * time) * (
            running + p.fixed_cost * (order > 0) + p.y_bar * order
        )
        stock += order - used
    error = total.std() / total.size**0.5
    assert abs(total.mean() - found.cost) < 3 * error
    assert abs(solve(p.replace(noise=1e-4), example["model"]).cost - found.cost) > 10 * error
