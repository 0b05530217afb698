import numpy as np
import pytest
from matplotlib.figure import Figure

from sensitivity import gradients, plots, sweep
from spotinv_jax import PAPER_EXAMPLE, policy_curve, simulate


@pytest.fixture
def ax():
    return Figure().subplots()


def test_one_axis_gives_lines_in_rising_order(ax):
    result = sweep(PAPER_EXAMPLE, "paper", mu=[0.02, 0.01])
    assert plots.plot_sweep(result, "S", wrt="mu", ax=ax) is ax
    expected = [[0.01, 0.02], result.jacobian["S"]["mu"][::-1]]
    np.testing.assert_array_equal(ax.lines[0].get_data(), expected)


def test_two_axes_give_a_heat_map_that_an_outlier_does_not_flatten(ax):
    result = sweep(PAPER_EXAMPLE, "sulem", y_bar=[*range(1, 9), 9.999, 11], mu=[0, 0.01])
    (mesh,) = plots.plot_sweep(result, ax=ax).collections
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), result.order_quantity.T)
    assert mesh.get_clim()[1] < np.nanmax(result.order_quantity) / 5
    assert "2 points have no value" in ax.get_title()
    with pytest.raises(ValueError, match="one or two axes"):
        plots.plot_sweep(sweep(PAPER_EXAMPLE, "sulem", y_bar=[3], mu=[0], sigma=[0]))


def test_the_tornado_has_the_largest_elasticity_on_top(ax):
    g = gradients(PAPER_EXAMPLE, model="paper")
    plots.plot_tornado(g, ax=ax)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["sigma", "mu", "y_bar", "alpha"]
    assert ax.patches[-1].get_width() == g.elasticity["cost"]["alpha"]


def test_the_policy_is_drawn_with_its_ceiling(ax):
    curve = policy_curve(PAPER_EXAMPLE, [2, 5, 11], "sulem")
    lines = {line.get_label(): line for line in plots.plot_policy(curve, 10, ax).lines}
    np.testing.assert_array_equal(lines["s, reorder point"].get_ydata(), curve.s)
    assert list(lines["price ceiling"].get_xdata()) == [10, 10]


@pytest.mark.slow
def test_a_path_is_drawn_only_if_it_was_kept(ax):
    found = simulate(PAPER_EXAMPLE, (-1, 1), paths=4, sample_path=True)
    np.testing.assert_array_equal(plots.plot_path(found, ax).lines[0].get_ydata(), found.path.stock)
    with pytest.raises(ValueError, match="sample_path=True"):
        plots.plot_path(simulate(PAPER_EXAMPLE, (-1, 1), paths=4))
