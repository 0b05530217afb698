"""A polynomial in the place of a model."""

import pickle
import runpy

import jax
import numpy as np
import pytest
from common import EXAMPLES
from scipy.special import softmax

from sensitivity import batch, calibrate, emulate, gradients, hessian, sweep
from spotinv_jax import PAPER_EXAMPLE as ITEM
from spotinv_jax import Status, solve

pytestmark = pytest.mark.slow
RANGES = {"y_bar": (2.0, 3.5), "sigma": (0.06, 0.16), "fixed_cost": (0.05, 0.3)}


@pytest.fixture(scope="module")
def emulator():
    return emulate(ITEM, **RANGES)


def test_it_is_within_its_tolerance_on_other_points_with_its_gradients(emulator):
    rng = np.random.default_rng(5)
    rows = ITEM.replace(**{name: rng.uniform(*ends, 200) for name, ends in RANGES.items()})
    exact, quick = (batch(rows, model, list(RANGES)) for model in ("optimal", emulator))
    assert max(emulator.error.values()) <= 1e-3 and not emulator.notes
    for name in "sS":
        miss = (getattr(exact, name) - getattr(quick, name)) / exact.order_quantity
        assert np.abs(miss).max() < 1e-3
    np.testing.assert_allclose(quick.cost, exact.cost, rtol=1e-3)
    miss = np.abs(quick.jacobian["S"]["y_bar"] - exact.jacobian["S"]["y_bar"])
    assert np.median(miss / np.abs(exact.jacobian["S"]["y_bar"])) < 0.02
    worst = ITEM.replace(**{name: getattr(rows, name)[miss.argmax()] for name in RANGES})
    stated = (gradients(worst, "y_bar", x).error["S"]["y_bar"] for x in ("optimal", emulator))
    assert miss.max() < sum(stated)


def test_outside_its_ranges_a_row_is_invalid_and_one_item_is_refused(emulator):
    found = sweep(ITEM, emulator, "y_bar", y_bar=[1.9, 2.0, 3.5, 3.6])
    assert found.status.tolist() == [Status.INVALID, Status.OK, Status.OK, Status.INVALID]
    with pytest.raises(ValueError, match="given no range"):
        solve(ITEM.replace(mu=0.01), emulator)


def test_a_fixed_field_has_no_gradient_and_spoils_no_other(emulator, x64):
    found, exact = (gradients(ITEM, ["mu", "sigma"], x) for x in (emulator, "optimal"))
    assert np.isnan(found.jacobian["S"]["mu"])
    slope = jax.grad(lambda x: solve(ITEM.replace(sigma=x), emulator).cost)(ITEM.sigma)
    assert slope == pytest.approx(found.jacobian["cost"]["sigma"], rel=1e-9)
    assert abs(slope - exact.jacobian["cost"]["sigma"]) < found.error["cost"]["sigma"]


def test_it_has_second_derivatives(emulator, x64):
    second = jax.hessian(lambda y: solve(ITEM.replace(y_bar=y), emulator).cost)(ITEM.y_bar)
    assert second == pytest.approx(hessian(ITEM, "cost", "y_bar")["y_bar"]["y_bar"], rel=0.02)


def test_calibration_takes_it_and_it_can_be_stored(emulator):
    prices = np.linspace(2.2, 3.4, 5)
    truth = solve(ITEM.replace(y_bar=prices))
    targets = {"y_bar": prices, "s": truth.s, "S": truth.S}
    stored = pickle.loads(pickle.dumps(emulator))
    fit = calibrate(ITEM.replace(fixed_cost=0.25), targets, "fixed_cost", model=stored)
    assert fit.params.fixed_cost == pytest.approx(ITEM.fixed_cost, rel=2e-3)


def test_across_the_ceiling_it_says_where_and_how_well_it_did():
    with pytest.warns(UserWarning) as said:
        found = emulate(ITEM, max_solves=128, y_bar=(3.0, 12.0))
    assert "y_bar is high" in " ".join(str(x.message) for x in said) and found.notes
    assert solve(ITEM.replace(y_bar=11.5), found).status == Status.NO_ORDER
    exact, quick = (solve(ITEM.replace(y_bar=3.5), x) for x in ("optimal", found))
    assert abs(exact.s - quick.s) < min(found.error["s"], 0.05) * exact.order_quantity


def test_a_chain_through_it_meets_the_posterior_of_exact_solves(emulator):
    example = runpy.run_path(str(EXAMPLES / "posterior.py"))
    seen, prices = example["observe"](), example["PRICES"]
    # The likelihood is negligible outside these costs. Each point is the middle of its cell.
    middles = (np.arange(16) + 0.5) / 16
    grid = {"sigma": 0.06 + 0.1 * middles[:, None], "fixed_cost": 0.138 + 0.004 * middles}
    exact = solve(ITEM.replace(y_bar=prices[:, None, None], **grid))
    misfit = (np.stack([exact.s, exact.S]) - seen[..., None, None]) / example["NOISE"]
    weights = softmax(-(misfit**2).sum(axis=(0, 1)) / 2)
    for name, draws in example["sample"](emulator, seen).items():
        mean = np.sum(weights * grid[name])
        deviation = np.sum(weights * (grid[name] - mean) ** 2) ** 0.5
        assert draws.mean() == pytest.approx(mean, abs=deviation / 3), name
        assert draws.std() == pytest.approx(deviation, rel=0.2), name


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "at least one range"),
        ({"mu": (0.01, 0.0)}, "mu"),
        ({"tolerance": 0, "mu": (0, 0.01)}, "tolerance"),
    ],
)
def test_bad_requests(options, words):
    with pytest.raises(ValueError, match=words):
        emulate(ITEM, **options)


def test_a_point_near_a_miss_is_not_ok_and_the_others_are_within_the_tolerance():
    ranges = {"y_bar": (2.0, 6.9), "sigma": (0.06, 0.12)}
    with pytest.warns(UserWarning, match="NOT_CONVERGED"):
        found = emulate(ITEM, tolerance=0.01, max_solves=512, **ranges)
    rng = np.random.default_rng(0)
    points = {name: rng.uniform(*ends, 400) for name, ends in ranges.items()}
    points["y_bar"][0], points["sigma"][0] = 6.89, 0.119
    exact, quick = (batch(ITEM.replace(**points), x) for x in ("optimal", found))
    assert quick.status[0] == Status.NOT_CONVERGED and np.isnan(quick.s[0])
    assert quick.ok.mean() > 0.3
    assert (np.abs(quick.s - exact.s) / exact.order_quantity)[quick.ok].max() < 0.01
