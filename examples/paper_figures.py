"""Redraw Figures 2, 3 and 4 of Sato and Sawaki (2010), with the optimum beside them.

Run it as ``python paper_figures.py [FILE]``.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from sensitivity import sweep
from spotinv_jax import PAPER_EXAMPLE, paper, price_ceiling

figure = Figure(figsize=(12, 3.9), layout="constrained")
by_stock, by_drift, by_price = figure.subplots(1, 3)

stocks = np.linspace(-0.17, 0.586, 60)
optimum = sweep(PAPER_EXAMPLE, stock=stocks).cost
by_stock.plot(stocks, optimum, "C0", label="optimal")
published = paper.cost(PAPER_EXAMPLE, *paper.PUBLISHED_POLICY, stocks)
by_stock.plot(stocks, published, "C1--", label="paper, (5.2)")
constant = paper.constant_price_cost(PAPER_EXAMPLE, stocks)
by_stock.plot(stocks, constant, "C2:", label="constant price, (4.28)")
by_stock.set(title="Figure 2: cost against stock", xlabel="stock", ylabel="expected cost")
by_stock.legend()

for ax, field, values in (
    (by_drift, "mu", np.linspace(0, 0.02, 41)),
    (by_price, "y_bar", np.linspace(0.5, 6.95, 130)),
):
    for model, style in (("optimal", "C0"), ("paper", "C1--")):
        result = sweep(PAPER_EXAMPLE, model, **{field: values})
        ax.plot(values, result.S, style, label=model)
        ax.plot(values, result.s, style)
    today = getattr(PAPER_EXAMPLE, field)
    ax.plot([today, today], paper.PUBLISHED_POLICY, "ko", markersize=4, label="published")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(ylabel="s (below 0) and S (above)", ylim=(-1, 1.15))

by_drift.set(title="Figure 3: policy against drift", xlabel="drift μ")
by_drift.set_xticks(np.linspace(0, 0.02, 5))
by_price.set(title="Figure 4: policy against price", xlabel="today's price ȳ")
by_price.axvline(price_ceiling(PAPER_EXAMPLE), color="C3", linestyle=":", label="price ceiling")
by_price.legend(loc="lower left", ncols=2)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "paper_figures.png")
