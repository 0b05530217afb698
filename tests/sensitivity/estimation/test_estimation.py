import numpy as np
import pytest
from scipy.signal import lfilter

from sensitivity import PriceHistory, estimate

DAYS = np.arange("2010-01-01", "2020-01-01", dtype="datetime64[D]")
WEEKDAYS = DAYS[np.is_busday(DAYS)]


def simulated(seed, mu=0.05, sigma=0.3):
    years = np.diff(WEEKDAYS, prepend=WEEKDAYS[0]).astype(float) / 365.25
    moves = np.random.default_rng(seed).normal((mu - sigma**2 / 2) * years, sigma * np.sqrt(years))
    return PriceHistory(WEEKDAYS, 100 * np.exp(np.cumsum(moves)))


def test_estimates_are_unbiased_over_uneven_gaps_and_their_errors_are_their_scatter():
    fits = [estimate(simulated(seed)) for seed in range(400)]
    for name, true in (("mu", 0.05), ("sigma", 0.3)):
        values, error = [getattr(fit, name) for fit in fits], getattr(fits[0], f"{name}_error")
        assert np.mean(values) == pytest.approx(true, abs=3 * error / 20)
        assert np.std(values) == pytest.approx(error, rel=0.12)
    assert sum(bool(fit.warnings) for fit in fits) <= 4


def test_since_keeps_the_later_prices():
    history = simulated(0)
    fit = estimate(history, since="2019-06")
    assert (str(fit.first), fit.y_bar) == ("2019-06-03", history.prices[-1])
    assert "short" in fit.warnings[0]
    with pytest.raises(ValueError, match="too short: it has 2 prices since"):
        estimate(history, since="2019-12-30")
    with pytest.raises(ValueError, match="must be a date"):
        estimate(history, since="last year")


def test_jumps_and_mean_reversion_get_a_warning():
    jumped = simulated(0).prices * np.where(np.datetime64("2015") < WEEKDAYS, 2, 1)
    (warning,) = estimate(PriceHistory(WEEKDAYS, jumped)).warnings
    assert "jumps" in warning
    reverting = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(0, 0.02, WEEKDAYS.size))
    (warning,) = estimate(PriceHistory(WEEKDAYS, np.exp(reverting))).warnings
    assert "mean reversion" in warning
