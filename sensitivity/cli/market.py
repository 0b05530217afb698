"""Fitting the price files that a command names, and filling an item's open fields from them."""

import argparse
import datetime
import math

from sensitivity._common.constants import REVERSION, YEARS
from sensitivity.cli.console import note
from sensitivity.cli.inputs import Given
from sensitivity.cli.reading import read
from sensitivity.estimation.prices import estimate, parse_date
from sensitivity.files.forward import read_forward_curve
from sensitivity.files.history.outliers import Outlier
from sensitivity.files.prices import PriceHistory, read_prices
from sensitivity.market.evidence import Evidence
from sensitivity.market.forward import fit_forward_curve
from spotinv_jax.fields import per_time

_NEEDS = {
    ("since", "month_ends"): ("prices",),
    ("column", "date_order", "reverting"): ("prices", "forward"),
    ("forward_column", "as_of"): ("forward",),
}


def check_market_options(args: argparse.Namespace) -> None:
    """Refuse an option that describes a file which was not given."""
    for options, files in _NEEDS.items():
        used = [name for name in options if getattr(args, name)]
        if used and not any(getattr(args, name) for name in files):
            raise ValueError(
                f"--{used[0].replace('_', '-')} describes a price file. Give --{files[0]}."
            )


def years_in(given: Given) -> float:
    """Return how many years the item's unit of time is. Unless it is named, it is one."""
    if given.labels.time_unit and given.labels.years is None:
        raise ValueError(
            f"time_unit is {given.labels.time_unit!r}, but to use dated prices it must be one "
            f"of {', '.join(YEARS)}."
        )
    return given.labels.years or 1.0


def read_history(args: argparse.Namespace) -> PriceHistory:
    """Read the price file from ``--since`` on, and pass on its notes."""
    history = read(read_prices, args.prices, args, args.column, date_order=args.date_order)
    note(*(text for text in history.notes if not isinstance(text, Outlier)))  # a fit repeats those
    recent = history.dates >= (parse_date("since", args.since) if args.since else history.dates[0])
    return PriceHistory(history.dates[recent], history.prices[recent], history.notes)


def gather_evidence(args: argparse.Namespace, given: Given) -> Evidence:
    """Fit the history, then the forward curve. Stated fields count for more than either."""
    history = fitted = curve = None
    if args.prices:
        history = read_history(args)
        fitted = estimate(history, args.since, reverting=args.reverting, month_ends=args.month_ends)
        note(*fitted.warnings)
    if args.forward:
        stated = {name: value for name, value in given.values.items() if not math.isnan(value)}
        known = (fitted.fields() if fitted else {}) | per_time(stated, 1 / years_in(given))
        day = args.as_of or (fitted.last if fitted else datetime.date.today())
        column = args.forward_column or (None if args.prices else args.column)
        found = read(
            read_forward_curve,
            args.forward,
            args,
            parse_date("--as-of", day),
            column,
            date_order=args.date_order,
        )
        if args.reverting and "sigma" not in known:
            raise ValueError(
                "A forward curve cannot reveal sigma. Give --sigma, or a price history."
            )
        curve = fit_forward_curve(
            *found[:2], known.get("y_bar"), known.get("sigma"), args.reverting
        )
        note(*found.notes, *curve.warnings)
    return Evidence(history, fitted, curve)


def fill_market(given: Given, args: argparse.Namespace) -> tuple[Evidence, dict[str, float]]:
    """Fill the fields that the user left open. Return too the standard errors of those taken."""
    evidence, years, errors = gather_evidence(args, given), years_in(given), {}
    if args.reverting and given.values.get("mu"):
        raise ValueError(
            f"--reverting fits the price's trend with mu = 0, but the item states mu = "
            f"{given.values['mu']:g}. Give --mu 0, or take mu out of the item."
        )
    if not args.reverting and "reversion_rate" in given.values:
        given.offer({"mu": 0.0}, "the stated reversion")  # a drift would only shift its level
    if curve := evidence.forward:
        fields = {n: x for n, x in curve.fields().items() if n != "y_bar" or not evidence.estimate}
        if stated := [
            name
            for name in fields.keys() & given.values.keys()
            if name != "y_bar" and not args.reverting
        ]:
            note(f"The stated {stated[0]} is used, and not that of the forward curve.")
        given.offer(per_time(fields, years), f"forward curve in {args.forward.name}")
    if fitted := evidence.estimate:
        source = f"history in {args.prices.name}"
        fields = {n: x for n, x in fitted.fields().items() if not (curve and n in REVERSION)}
        given.offer(per_time(fields, years), source)
        taken = [name for name in fields if name != "y_bar" and given.sources[name] == source]
        errors = per_time({name: getattr(fitted, f"{name}_error") for name in taken}, years)
        _check_drift(
            given, fitted.mu * years, fitted.mu_error * years, args.prices.name, "mu" in taken
        )
    return evidence, {name: error for name, error in errors.items() if error or name == "sigma"}


def _check_drift(given: Given, mu: float, error: float, file: str, taken: bool) -> None:
    alpha = given.values.get("alpha", math.inf)
    if not mu > alpha or {"capacity", "reversion_rate"} & given.values.keys():
        return
    above = (
        f"The drift estimated from {file} is {mu:.4f} (standard error {error:.4f}), which is "
        f"above alpha = {alpha:g}."
    )
    if taken:
        raise ValueError(
            f"{above} Historical drift is noisy, and such a drift rewards buying ahead without "
            "end. Give a capacity, or state mu in the file or with --mu, or give the forward "
            "curve with --forward."
        )
    note(f"{above} mu = {given.values['mu']:g} is used.")
