"""The command that completes an item from its history, replays that, and prints the savings."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from sensitivity._common.constants import YEARS
from sensitivity.cli.console import (
    check_picture,
    note,
    picture,
    print_json,
    print_sections,
    show_reading,
)
from sensitivity.cli.inputs import Given, current_rule, gather, model_options
from sensitivity.cli.market import read_history, read_quotes, up_to
from sensitivity.cli.reading import read
from sensitivity.cli.supply import add_supply
from sensitivity.cli.usage import fill_demand, usage_of_one
from sensitivity.estimation.prices import estimate, parse_date
from sensitivity.files.curves.reading import Curves, ForwardCurve
from sensitivity.files.prices import PriceHistory
from sensitivity.files.supply.purchases import read_purchases
from sensitivity.files.text import naming
from sensitivity.market.actual import Actual
from sensitivity.market.backtesting import FITTED, NEEDS_CURVES, backtest, first_day, usable_days
from sensitivity.market.on_curves import days_of
from sensitivity.market.setting import Setting
from spotinv_jax.fields import per_time


def _in_years(given: Given, price: float) -> None:
    """Put the item in years, at its first price."""
    given.values["y_bar"] = price
    given.price_the_holding()
    given.values = per_time(given.values, 1 / given.labels.years_or_one())
    given.texts["time_unit"] = "year"


def _on_fits(args: argparse.Namespace, given: Given, history: PriceHistory) -> dict[str, Any]:
    """Complete the item for a test on fitted prices, and return that test's options."""
    if given.is_planned or args.futures_cost or args.forward_column:
        raise ValueError(
            NEEDS_CURVES
            if given.is_planned
            else "--futures-cost and --forward-column need --curves."
        )
    stated = [name for name in FITTED if name in given.values]
    if args.reverting and given.values.get("mu"):
        raise ValueError(
            "--reverting fits the price's trend with mu = 0. Give --mu 0, or take mu out "
            "of the item."
        )
    if stated:
        note(f"Kept as stated, and not fitted: {', '.join(stated)}.")

    # A service level becomes a shortage cost at the start, from what was known by then.
    known = history.dates <= first_day(history.dates, args.start)
    first = estimate(PriceHistory(history.dates[known], history.prices[known]))
    _in_years(given, first.y_bar)
    given.offer({"mu": 0.0, "sigma": first.sigma}, "history")
    return {"keep": stated}


def _on_curves(
    args: argparse.Namespace, given: Given, history: PriceHistory, curves: Curves
) -> dict[str, Any]:
    """Complete the item for a test on each day's curve, and return that test's options."""
    curves = Curves(
        curves.quotes.assign(price=curves.quotes["price"] + given.values.get("premium", 0.0))
    )
    days, prices, *_ = days_of(history, curves, args.start)
    _in_years(given, prices[0])
    if "sigma" not in given.values:
        note("No sigma is given, so each plan takes its curve as certain.")
    given.offer({"mu": 0.0, "sigma": 0.0, "review_period": YEARS["week"]}, "default")
    given.values["premium"] = 0.0
    given.setting = Setting(days[0], ForwardCurve(days[0], np.ones(1), prices[:1], np.ones(1), []))
    options = {
        "curves": curves,
        "review_period": given.values["review_period"],
        "season": given.season,
    }
    if args.futures_cost:
        options["futures_cost"] = _share(args.futures_cost)
    return options


def _actual(args: argparse.Namespace, given: Given) -> Actual:
    """Read any purchases and usage. The usage also gives any demand that the item lacks."""
    usage, purchases = args.usage and usage_of_one(given, args), None
    if usage and not given.values.keys() >= {"demand_rate", "demand_sd"}:
        fill_demand(given, args, usage)
        note("The demand is fitted to the whole usage, so the plan knows its mean in advance.")
    if args.purchases:
        log = read(read_purchases, "purchases", args.purchases, args, date_order=args.date_order)
        show_reading(log.reading)
        with naming(args.purchases):
            purchases = log.of_one(given.texts.get("name"), given.labels)
    return Actual.of(purchases, usage)


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / 100 ** text.endswith("%")
    except ValueError:
        raise ValueError(
            f"--futures-cost is {text!r}, but must be a share, such as 0.02%."
        ) from None


def run(args: argparse.Namespace) -> None:
    """Replay a price history under the best policy and under its rivals."""
    check_picture(args.plot)
    given = gather(args, args.file)
    add_supply(given, args)
    rule = current_rule(args.current_rule, given)
    history = read_history(args, given)
    if args.end:
        history = up_to(history, parse_date("--end", args.end))
    history = PriceHistory(history.dates, history.prices + given.values.get("premium", 0.0))
    curves = args.curves and read_quotes(args.curves, args, given, None)
    actual = _actual(args, given)
    history, args.start = actual.span(history, args.start, usable_days(history, curves))
    options = _on_curves(args, given, history, curves) if curves else _on_fits(args, given, history)
    params = given.params(args)
    if given.dated:
        options |= {name: getattr(given.dated.calendar, name) for name in ("breaks", "open_orders")}
    result = backtest(
        params,
        history,
        reverting=args.reverting or None,
        current_rule=rule,
        resolution=model_options(args)["resolution"],
        **{
            name: getattr(args, name)
            for name in ("start", "refit", "window", "month_ends", "seed", "delay")
        },
        **options,
        **actual._asdict(),
    )
    result = dataclasses.replace(result, service_level=given.values.get("service_level"))
    note(*result.warnings, *result.notes)
    if args.json:
        print_json(result.as_json())
    else:
        print_sections(map(str, result.sections(given.labels)))
    if args.plot:
        from sensitivity.plots import plot_savings

        with picture(args.plot, panels=2) as axes:
            result.plot(axes[0])
            plot_savings(result, axes[1])
