"""Time the solvers side by side, in about 15 minutes.

Name some of the parts (see the end) to run only those.
"""

import itertools
from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from peers import optimistix_newton, scipy_loop
from problems import near_the_example, random_general_items, random_items
from timing import IMAGES, Timing, python, run_parts, show, side_by_side, sized

from sensitivity import Sweep, batch, calibrate, sweep
from sensitivity._common.constants import MARKET_FIELDS
from sensitivity.sweeps import rows_of
from spotinv_jax import PAPER_EXAMPLE, Params

COMPARED = ("s", "S", "cost")


def central_differences(items: Params, model: str) -> list[Sweep]:
    """Run the nine solves that central differences in four fields need."""
    moved = (
        items.replace(**{name: getattr(items, name) * factor})
        for name, factor in itertools.product(MARKET_FIELDS, (1 - 1e-5, 1 + 1e-5))
    )
    return [batch(each, model, wrt=(), progress=False) for each in (items, *moved)]


def show_gradient_cost(items: Params, model: str) -> None:
    """Compare implicit gradients with none, and with central differences."""
    solve, points = partial(batch, items, model, progress=False), len(items.mu)
    ours, values, differences = side_by_side(
        solve, partial(solve, wrt=()), partial(central_differences, items, model), rounds=3
    )
    show("batch, with gradients", ours, points)
    show("batch, values only", values, points, f"gradients add {ours.run / values.run - 1:.0%}")
    show(
        "central differences",
        Timing(differences.run, 0),
        points,
        f"{differences.run / ours.run:.1f}x",
    )


def paper() -> None:
    """`paper`, a point."""
    items, newton = near_the_example(sized(500_000, 2500)), optimistix_newton()
    show_gradient_cost(items, "paper")
    rows = rows_of(items, slice(None)).T.copy()

    def in_blocks() -> list:  # faster for it than one large vmap
        with jax.enable_x64(True):
            return [newton(block) for block in np.split(rows, 25)]

    looped = partial(scipy_loop, rows[:100])
    ours, scipy, optimistix = side_by_side(partial(batch, items, "paper"), looped, in_blocks)
    result = batch(items, "paper")
    expected = np.array([list(result.jacobian[name].values()) for name in COMPARED])[..., :100]
    for _, slopes in (looped(), in_blocks()[0]):
        np.testing.assert_allclose(np.moveaxis(slopes[:100], 0, -1), expected, 1e-4, 1e-4)
    each = ours.run / len(rows)
    show("batch again, beside the peers", Timing(ours.run, 0), len(rows))
    show("SciPy loop", Timing(scipy.run, 0), 100, f"{scipy.run / 100 / each:,.0f}x")
    show("optimistix", optimistix, len(rows), f"{optimistix.run / ours.run:.1f}x")


def optimal() -> None:
    """`optimal`, a point."""
    basic, general = random_items(sized(400, 8)), random_general_items(sized(40, 2))
    show_gradient_cost(basic, "optimal")
    solve = partial(batch, progress=False)
    timings = side_by_side(
        partial(solve, basic), partial(solve, general), partial(solve, general, wrt=()), rounds=3
    )
    show("batch again, beside general items", Timing(timings[0].run, 0), basic.mu.size)
    for label, timing in zip(("with gradients", "values only"), timings[1:], strict=True):
        ratio = timing.run / general.mu.size / (timings[0].run / basic.mu.size)
        show(f"general, {label}", timing, general.mu.size, f"{ratio:.0f}x")


def calibration() -> None:
    """A fit of (mu, sigma) in `optimal` to six prices, from six distant starts."""
    known = sweep(PAPER_EXAMPLE, y_bar=np.linspace(2, 4.5, 6))
    fit = partial(calibrate, targets=known.to_pandas()[["y_bar", "s", "S"]], fit=("mu", "sigma"))
    starts = itertools.product(sized((0.005, 0.0075), [0.005]), sized((0.04, 0.24, 0.36), [0.24]))
    fits = [partial(fit, PAPER_EXAMPLE.replace(mu=mu, sigma=sigma)) for mu, sigma in starts]
    timings = side_by_side(*fits, rounds=3)
    np.testing.assert_allclose([each().params.sigma for each in fits], 0.12, rtol=1e-4)
    runs = [timing.run for timing in timings]
    show("median fit", Timing(np.median(runs), timings[0].compile), 1, f"slowest {max(runs):.2f} s")


def scaling() -> None:
    """Sweeps with gradients, each in a new process."""
    for model, usual in (("paper", 200_000), ("optimal", 1000), ("general", 100)):
        for points, cores in sized([(usual, 2), (5 * usual, 2), (usual, 1)], [(100, 2)]):
            script = Path(__file__).with_name("one_sweep.py")
            printed = python(script, model, points, cores, sized(10, 0.01))
            time, before, peak = map(float, printed.split())
            memory = f"peak {peak:.0f} MiB, {peak - before:+.0f} for the sweep"
            show(f"{model}, {points:,} points, {cores} core(s)", Timing(time, 0), 1, memory)


def accuracy() -> None:
    """Error against time, by resolution. Draws docs/images/accuracy_time.png."""
    items, resolutions = random_items(100, seed=1), sized((16, 24, 32, 48, 64), (32,))
    solve = partial(batch, items, progress=False)
    exact, times, errors = solve(wrt=(), resolution=sized(128, 32)), [], []
    sizes = exact.order_quantity, exact.order_quantity, exact.cost
    for resolution in resolutions:
        (timing,) = side_by_side(partial(solve, resolution=resolution), rounds=3)
        found = solve(resolution=resolution)
        misses = [abs(getattr(found, name) - getattr(exact, name)) for name in COMPARED]
        times.append(1e3 * timing.run / 100)
        errors.append(np.quantile(np.divide(misses, sizes), 0.9, axis=1))
        remark = ", ".join(f"{name} {x:.1e}" for name, x in zip(COMPARED, errors[-1], strict=True))
        show(f"resolution {resolution}", timing, 100, remark)

    ax = Figure(figsize=(6.4, 4), layout="constrained").subplots()
    ax.loglog(times, errors, "o-", label=["s, over S - s", "S, over S - s", "cost, relative"])
    ax.set_xticks(times, [f"{time:.2g}" for time in times])
    ax.secondary_xaxis("top", xlabel="resolution").set_ticks(times, map(str, resolutions))
    for axes in (ax, *ax.child_axes):
        axes.set_xticks([], minor=True)
    ax.set(xlabel="ms a point, with gradients", ylabel="error (90th percentile of 100 items)")
    ax.legend()
    ax.figure.savefig(IMAGES / "accuracy_time.png")


if __name__ == "__main__":
    run_parts(paper, optimal, calibration, scaling, accuracy)
