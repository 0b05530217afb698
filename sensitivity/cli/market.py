"""Fitting the price files that a command names, and filling an item's open fields from them."""

import argparse
import math
from pathlib import Path

import numpy as np

from sensitivity._common.constants import REVERSION
from sensitivity.cli.console import note, show_reading
from sensitivity.cli.inputs import Given
from sensitivity.cli.reading import asked_day, read
from sensitivity.estimation.prices import estimate, parse_date
from sensitivity.files.curves.reading import Curves, ForwardCurve, read_curves
from sensitivity.files.prices import PriceHistory, read_prices
from sensitivity.files.reading import Doubt
from sensitivity.files.text import naming
from sensitivity.files.units.conversion import factor
from sensitivity.files.units.parsing import Unit, UnitError, parse_unit
from sensitivity.market.evidence import Evidence
from sensitivity.market.forward import fit_forward_curve
from sensitivity.market.quoted import Quoted
from sensitivity.market.setting import Setting, read_gap
from spotinv_jax.fields import per_time

# A price this old is still the latest after a long weekend.
_FRESH = np.timedelta64(4, "D")
_NEEDS = {
    ("since", "month_ends", "drift"): ("prices",),
    ("column", "reverting"): ("prices", "forward"),
    ("date_order",): ("prices", "forward", "usage", "file", "open_orders", "forecast"),
    ("forward_column",): ("forward",),
}


def check_market_options(args: argparse.Namespace) -> None:
    """Refuse an option that describes a file which was not given."""
    for options, files in _NEEDS.items():
        used = [name for name in options if getattr(args, name)]
        if used and not any(getattr(args, name, None) for name in files):
            raise ValueError(
                f"--{used[0].replace('_', '-')} describes a price file. Give --{files[0]}."
            )


def _into_item_units(unit: str, given: Given, file: Path) -> float:
    """Return what converts a file's prices, whose header says `unit`, to the item's units."""
    try:
        said = parse_unit(f"in {unit}", "y_bar")
    except UnitError:
        said = Unit(others=(unit,))
    if strange := [x for x in said.others if x != said.quantity]:
        note(
            Doubt(
                f"The header of the prices in {file.name} says {unit}, and {strange[0]!r} is not "
                "known. It is taken to change nothing. A recipe can give their unit."
            )
        )
    labels = given.labels
    if said.scale != 1 and not labels.currency:
        note(
            f"The prices in {file.name} are kept in {unit}, so the item's costs must be in "
            "that too. With --currency, they are converted."
        )
        said = said._replace(scale=1.0)
    with naming(file):
        found = factor("y_bar", said, labels)
    note(*[f"Multiplied the prices in {file.name}, in {unit}, by {found:.6g}."] * (found != 1))
    return found


def read_history(args: argparse.Namespace, given: Given) -> PriceHistory:
    """Read the price file from ``--since`` on, in the item's units, and pass on its notes."""
    history = read(
        read_prices, "prices", args.prices, args, args.column, date_order=args.date_order
    )
    assert history.reading
    show_reading(history.reading)
    recent = history.dates >= (parse_date("since", args.since) if args.since else history.dates[0])
    prices = history.prices * _into_item_units(history.unit, given, args.prices)
    return PriceHistory(history.dates[recent], prices[recent], history.notes)


def read_quotes(
    path: Path, args: argparse.Namespace, given: Given, day: np.datetime64 | None
) -> Curves:
    """Read forward curves in the item's units, and pass on their notes."""
    column = args.forward_column or (None if args.prices else args.column)
    curves = read(read_curves, "curves", path, args, column, as_of=day, date_order=args.date_order)
    assert curves.reading
    show_reading(curves.reading)
    prices = curves.quotes["price"] * _into_item_units(curves.unit, given, path)
    return Curves(curves.quotes.assign(price=prices), reading=curves.reading)


def up_to(history: PriceHistory, day: np.datetime64) -> PriceHistory:
    """Return the prices that were known on that day."""
    known = history.dates.astype("datetime64[D]") <= day
    if not known.any():
        raise ValueError(f"No price is known by {day}: the first is that of {history.dates[0]}.")
    return PriceHistory(history.dates[known], history.prices[known], history.notes)


def _on_one_day(
    args: argparse.Namespace, given: Given
) -> tuple[np.datetime64 | None, PriceHistory | None, ForwardCurve | None]:
    """Return the report's day, and the history and the curve as they were known on it.

    The day is that of ``--as-of``, or else that of the curve, or else that of the last price.
    """
    asked, curve = asked_day(args), None
    history = read_history(args, given) if args.prices else None
    last = history.dates[-1].astype("datetime64[D]") if history and history.dates.size else None
    day = last if asked is None else asked
    if args.forward:
        curves = read_quotes(args.forward, args, given, day)
        with naming(args.forward):
            curve = curves.on(asked)
            if asked is None:  # Friday's only curve still serves with Monday's price
                is_beside = (
                    last is not None and curves.dates.size == 1 and last - curve.day <= _FRESH
                )
                day = max(last, curve.day) if last is not None and is_beside else curve.day
            elif asked > curve.day:
                curve = curves.carried_to(asked)
        note(*curve.notes)
        if curves.dates.size > 1:
            note(f"Took the curve of {curve.day}; --as-of changes that.")
        _doubt_if_old(f"The curve in {args.forward.name}", curve.day, day)
    if history and last is not None and day is not None:
        if last > day:
            text = f"The history is used up to {day}, and not up to {last}."
            is_stale = asked is None and last - day > _FRESH
            note(
                Doubt(f"{text} The curve is that much older; --as-of sets the day.")
                if is_stale
                else text
            )
            history = up_to(history, day)
        if "y_bar" not in given.values:
            _doubt_if_old(f"The last price in {args.prices.name}", history.dates[-1], day)
    return day, history, curve


def _doubt_if_old(subject: str, dated: np.datetime64, day: np.datetime64 | None) -> None:
    if day is not None and (age := day - dated.astype("datetime64[D]")) > _FRESH:
        note(
            Doubt(
                f"{subject} is {age.astype(int):,} days older than the report's day, {day}, but is "
                "taken to hold still. Get a later file, or give its day with --as-of."
            )
        )


def gather_evidence(args: argparse.Namespace, given: Given, fit_curve: bool = True) -> Evidence:
    """Fit the history, then the forward curve. Stated fields count for more than either.

    Both are the exchange's prices, so a stated premium is added to today's price and the curve.
    """
    day, history, curve = _on_one_day(args, given)
    fitted = fit = quoted = None
    if history:
        fitted = estimate(history, args.since, reverting=args.reverting, month_ends=args.month_ends)
        note(*fitted.warnings)
    given.setting = Setting(day, curve, published_price="y_bar" not in given.values)
    if curve and fit_curve:
        years = given.labels.years_or_one()
        stated = {name: value for name, value in given.values.items() if not math.isnan(value)}
        premium = stated.get("premium", 0.0)
        known = (_with_premium(fitted.fields(), premium) if fitted else {}) | per_time(
            stated, 1 / years
        )
        if args.reverting and "sigma" not in known:
            raise ValueError(
                "A forward curve cannot reveal sigma. Give --sigma, or a price history."
            )
        quoted, price = Quoted.of(curve, premium, 1 / years), known.get("y_bar")
        fit = fit_forward_curve(
            curve.maturities, curve.prices + premium, price, known.get("sigma"), args.reverting
        )
        note(*fit.warnings)
        if price and "premium" not in given.values and args.command == "report":
            note(
                *read_gap(
                    given.setting, price, known.get("sigma", 0.0), given.labels, movable=False
                )[1]
            )
    return Evidence(history, fitted, fit, quoted=quoted)


def _with_premium(fields: dict[str, float], premium: float) -> dict[str, float]:
    return {name: x + premium * (name in ("y_bar", "long_run_price")) for name, x in fields.items()}


def _fill_from_quotes(given: Given, file: str, premium: float, has_history: bool) -> None:
    """Fill what a plan needs beside a curve that it uses as quoted."""
    curve = given.setting.curve
    assert curve
    if given.values.get("mu"):
        note("A plan follows the forward curve as quoted, so the stated mu is not used.")
    given.offer({"mu": 0.0}, "not used: the curve sets the expected price")
    if "y_bar" not in given.values and not has_history:
        given.offer({"y_bar": curve.prices[0] + premium}, f"{curve.labels[0]} in {file}")
        note(
            *[f"No spot price is given, so that of {curve.labels[0]} stands in."]
            * bool(curve.maturities[0])
        )
    if "sigma" not in given.values and not has_history:
        given.offer({"sigma": 0.0}, "assumed: prices just as quoted")


def fill_market(
    given: Given, args: argparse.Namespace, planned: bool = False
) -> tuple[Evidence, dict[str, float]]:
    """Fill the fields that the user left open. Return too the standard errors of those taken.

    An item that is `planned` takes its curve as quoted.
    """
    evidence, years, errors = (
        gather_evidence(args, given, not planned),
        given.labels.years_or_one(),
        {},
    )
    premium = float(np.nan_to_num(given.values.get("premium", 0.0)))
    if planned and args.forward:
        _fill_from_quotes(given, args.forward.name, premium, bool(args.prices))
        if args.reverting and not args.prices:
            raise ValueError(
                "A plan uses the curve as quoted, so --reverting needs a history to fit. Give "
                "--prices, or state reversion_rate."
            )
        given.values["mu"] = 0.0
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
        fields = _with_premium(fitted.fields(), premium)
        fields = {n: x for n, x in fields.items() if not (curve and n in REVERSION)}
        given.offer(per_time(fields, years), source)
        taken = [name for name in fields if name != "y_bar" and given.sources[name] == source]
        errors = per_time({name: getattr(fitted, f"{name}_error") for name in taken}, years)
        if not (planned and args.forward) and (args.drift or "mu" not in taken):
            _check_drift(
                given, fitted.mu * years, fitted.mu_error * years, args.prices.name, "mu" in taken
            )
    return evidence, {name: error for name, error in errors.items() if error or name == "sigma"}


def _check_drift(given: Given, mu: float, error: float, file: str, taken: bool) -> None:
    alpha = given.values.get("alpha", math.inf)
    if not mu > alpha or {"capacity", "max_order", "reversion_rate"} & given.values.keys():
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
