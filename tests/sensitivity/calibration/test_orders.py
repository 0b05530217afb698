"""A fit to a log of orders."""

import json

import jax
import numpy as np
import pytest
from inference import BUYER, FITTED, WEEKS, simulated_log

from sensitivity import calibrate_orders

START = BUYER.replace(**{name: getattr(BUYER, name) / 3 for name in FITTED})


@pytest.fixture(scope="module")
def fits():
    return [calibrate_orders(START, simulated_log(seed), FITTED, WEEKS) for seed in range(4)]


@pytest.mark.slow
def test_the_fits_are_near_the_truth_and_their_intervals_cover_it(fits):
    covered = [
        x.interval[n][0] <= getattr(BUYER, n) <= x.interval[n][1] for x in fits for n in FITTED
    ]
    assert sum(covered) >= 7 and all(x.converged for x in fits)
    for name in FITTED:
        fitted = [getattr(x.params, name) for x in fits]
        assert np.mean(fitted) == pytest.approx(getattr(BUYER, name), rel=0.1)
        assert all(x.interval[name][1] < 2 * x.interval[name][0] for x in fits)


@pytest.mark.slow
def test_the_log_likelihood_peaks_at_the_fit_has_its_gradient_and_stays_finite(fits, x64):
    fit = fits[0]
    at = jax.jit(jax.value_and_grad(lambda K: fit.log_likelihood(fit.params.replace(fixed_cost=K))))
    best, (value, slope) = fit.params.fixed_cost, at(700.0)
    assert at(best)[0] > max(at(0.9 * best)[0], at(1.1 * best)[0], value)
    assert slope == pytest.approx(float(at(710.0)[0] - at(690.0)[0]) / 20, rel=0.05)
    assert np.isfinite([at(K) for K in (-1.0, np.nan, 1e-3, 1e9)]).all()


@pytest.mark.slow
def test_the_command_takes_a_log(spotinv, tmp_path):
    simulated_log(0).to_csv(tmp_path / "log.csv", index=False)
    fields = [f"--{name.replace('_', '-')}={x}" for name, x in START.given().items()]
    words = "calibrate", tmp_path / "log.csv", *fields
    status, _, err = spotinv(*words)
    assert status == 2 and "--review-period" in err
    status, out, _ = spotinv(*words, "--review-period", 1 / 52, "--json")
    data = json.loads(out)
    assert status == 0 and data["params"]["shortage_cost"] == pytest.approx(4000, rel=0.2)
    assert len(data["log"]) == 104 and set(data["interval"]) == set(FITTED)


@pytest.mark.parametrize(
    ("log", "words"),
    [
        ({"stock": [1, 2, 3]}, "no order_now"),
        ({"stock": [1, 2, 3], "order_now": [5, None, 5]}, "In row 1"),
        ({"stock": [1, 2, 3], "order_now": [5, 0, 5]}, "at least three orders"),
    ],
)
def test_a_bad_log_is_refused(log, words):
    with pytest.raises(ValueError, match=words):
        calibrate_orders(BUYER, log, FITTED, WEEKS)
