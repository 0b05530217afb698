"""An independent solver of the paper's (2.5): value iteration on a fixed grid.

It shares nothing with the package. Orders may be placed only at the grid's stock levels,
and the price moves between them by the exponential of a finite-difference generator.
"""

import numpy as np
from scipy.linalg import expm


def discounted_generator(p, prices):
    """Central differences in the price itself, so that 1 and y are treated exactly."""
    y, below, above = prices[1:-1], np.diff(prices)[:-1], np.diff(prices)[1:]
    down, up = np.zeros((2, prices.size))
    down[1:-1] = (p.sigma**2 * y**2 - p.mu * y * above) / (below * (below + above))
    up[1:-1] = (p.sigma**2 * y**2 + p.mu * y * below) / (above * (below + above))
    up[0] = p.mu * prices[0] / below[0]  # linear at the lowest price, and flat at the highest
    return np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down + p.alpha)


def running_cost(p, x, drop):
    """The discounted holding or shortage cost as stock falls from x to x - drop."""
    rate, fade = p.alpha / p.demand_rate, -np.expm1(-p.alpha * drop / p.demand_rate)
    area = ((x - 1 / rate) * fade + drop * (1 - fade)) / p.alpha
    return np.where(x > 0, p.holding_cost, -p.shortage_cost) * area


def cost_on_grid(p, step, log_step):
    """Return u(0, y_bar). The grid suits items on the scale of the paper's example."""
    start = round(4 / log_step)
    prices = p.y_bar * np.exp(log_step * np.arange(-start, 4.5 / log_step))
    # Stock runs from 1.5 down, in ever longer strides once the backlog is deep.
    unit = round(0.5 / step)
    strides = np.repeat([64, 16, 4, 1], [2 * unit, unit, unit, 4 * unit])
    x = step * (3 * unit - np.cumsum(strides[::-1])[::-1] + strides)
    generator = discounted_generator(p, prices)
    moves = {n: expm(generator * n * step / p.demand_rate) for n in set(strides)}
    running = running_cost(p, x, strides * step)

    deepest = x[0] - strides[0] * step
    never = np.full(prices.size, p.shortage_cost / p.alpha * (p.demand_rate / p.alpha - deepest))
    after_order, u = 2 * never, np.empty((x.size, prices.size))
    while True:
        last = np.minimum(never, after_order - prices * deepest)
        for i, n in enumerate(strides):
            last = u[i] = np.minimum(running[i] + moves[n] @ last, after_order - prices * x[i])
        best = np.min((u + np.outer(x, prices))[x > 0], axis=0)
        before, after_order = after_order, p.fixed_cost + best
        if np.max(np.abs(after_order / before - 1)) < 1e-8:
            return u[np.argmin(np.abs(x)), start]


def cost_from_empty(p):
    """Return u(0, y_bar) from three grids, with errors of first and second order removed."""
    coarse, middle, fine = (cost_on_grid(p, 0.05 / n, 0.08 / n) for n in (1, 2, 4))
    return (8 * fine - 6 * middle + coarse) / 3
