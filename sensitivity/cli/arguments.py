"""The commands and their options. Nothing here imports JAX, so ``--help`` is instant."""

import argparse
import difflib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from sensitivity.cli import options
from spotinv_jax import __version__
from spotinv_jax.fields import INPUTS

# The options whose value may start with a minus sign.
_SIGNED = (*map(options.flag, INPUTS), "--current-rule")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: object) -> None:
        super().__init__(**settings, allow_abbrev=False)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spotinv: error: {message} (see `{self.prog} --help`)\n")


_Command = Callable[[str, str, str], _Parser]


def _add_report(command: _Command) -> None:
    report = command(
        "report",
        "decide what to order, for an item or a table of items",
        "With no file and no fields, compare the models on the paper's example.",
    )
    report.add_argument(
        "file", nargs="?", type=Path, help="an item (.toml), or a table with an item a row"
    )
    report.add_argument(
        "--prices", type=Path, metavar="FILE", help="a price history, for the fields not given"
    )
    report.add_argument(
        "--wrt", metavar="FIELDS", help="show the gradients by these fields, or all"
    )
    report.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write a page (.html), or a table of items as .csv, .tsv, .xlsx or .parquet",
    )
    report.add_argument(
        "--what-if",
        action="store_true",
        help="find where each main input flips the decision, and what being 20%% wrong costs",
    )
    options.add_item(report)
    options.add_current_rule(report)
    options.add_labels(report)
    options.add_market(report)
    options.add_futures(report)
    options.add_usage(report)
    options.add_supply(report)
    options.add_reading(report, prices=True)


def _add_orders(command: _Command) -> None:
    orders = command(
        "orders",
        "make this week's order list, by supplier",
        "Every item is planned on one date. Shared limits bind today's orders only.",
    )
    orders.add_argument("file", type=Path, help="a table with an item a row")
    orders.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="write it as .html, .xlsx, .json or .txt too; this may be repeated",
    )
    orders.add_argument(
        "--since",
        dest="last",
        type=Path,
        metavar="FILE",
        help="explain what changed since this .json",
    )
    orders.add_argument(
        "--prices", type=Path, metavar="FILE", help="a price history, for the fields not given"
    )
    orders.set_defaults(since=None)
    options.add_limits(orders)
    options.add_item(orders, models=False)
    options.add_labels(orders)
    options.add_market(orders)
    options.add_usage(orders)
    options.add_supply(orders)
    options.add_reading(orders, prices=True, since=False)


def _add_sweep(command: _Command) -> None:
    sweep = command(
        "sweep",
        "solve on a grid",
        "An axis is START:STOP:COUNT or a list, as in --mu 0:0.02:50 --sigma 0.1,0.2. "
        "Given axes alone, it sweeps the paper's example.",
    )
    sweep.add_argument("file", nargs="?", type=Path, help="the item (.toml)")
    sweep.add_argument(
        "--wrt",
        metavar="FIELDS",
        help="fields to differentiate by, or none (default: mu,sigma,y_bar,alpha)",
    )
    sweep.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write to .csv, .tsv, .xlsx or .parquet, not to standard output",
    )
    sweep.add_argument(
        "--of", metavar="OUTPUT", help="what --plot draws: s, S, order_quantity or cost"
    )
    options.add_item(sweep, "AXIS")
    options.add_reading(sweep, tables=False)


def _add_calibrate(command: _Command) -> None:
    calibrate = command(
        "calibrate",
        "find the parameters behind target policies, or a log of orders",
        "The item gives the other fields and the starting values; without one, "
        "the paper's example does.",
    )
    calibrate.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="the item (.toml), and the targets or a log with stock and order_now",
    )
    calibrate.add_argument(
        "--fit",
        metavar="FIELDS",
        help="fields to fit (default: mu,alpha, or for a log fixed_cost,shortage_cost)",
    )
    calibrate.add_argument(
        "--bound",
        action="append",
        default=[],
        metavar="FIELD=LOW:HIGH",
        help="a bound; either end may be left out",
    )
    calibrate.add_argument(
        "--starts", type=int, default=1, metavar="N", help="how many starts to try (default: 1)"
    )
    options.add_seed(calibrate, "the random starts")
    calibrate.add_argument(
        "--max-steps",
        type=int,
        default=500,
        metavar="N",
        help="most evaluations for each start (default: %(default)s)",
    )
    options.add_item(calibrate)
    options.add_reading(calibrate)


def _add_estimate(command: _Command) -> None:
    estimate = command(
        "estimate", "fit the price or the demand to its history", "Rates are per year."
    )
    estimate.add_argument("prices", nargs="?", type=Path, metavar="file", help="a price history")
    options.add_fields(estimate, ("y_bar", "sigma", "lead_time"), "X")
    options.add_labels(estimate)
    options.add_market(estimate)
    options.add_usage(estimate)
    options.add_reading(estimate, prices=True)


def _add_backtest(command: _Command) -> None:
    backtest = command(
        "backtest",
        "replay a price history, against the order-quantity formula",
        "The fields of the price that the item leaves open are fitted to earlier prices only. With "
        "--curves, nothing is fitted: each review date is planned on that day's forward curve.",
    )
    backtest.add_argument("file", nargs="?", type=Path, help="the item (.toml)")
    backtest.add_argument("--prices", type=Path, required=True, metavar="FILE", help="the history")
    backtest.add_argument(
        "--start",
        metavar="DATE",
        help="the first day (default: after five years, or a third of the history)",
    )
    backtest.add_argument("--end", metavar="DATE", help="the last day (default: the last price's)")
    backtest.add_argument(
        "--refit", type=float, default=1.0, metavar="YEARS", help="time between fits (default: 1)"
    )
    backtest.add_argument(
        "--window",
        type=float,
        metavar="YEARS",
        help="how far back a fit looks (default: all the way)",
    )
    backtest.add_argument(
        "--curves", type=Path, metavar="FILE", help="a forward curve for each day"
    )
    backtest.add_argument("--forward-column", metavar="NAME", help="their price column")
    backtest.add_argument(
        "--futures-cost",
        metavar="X",
        help="the cost of trading futures, as a share of their price (default: 0.02%%)",
    )
    backtest.add_argument(
        "--delay",
        type=int,
        default=0,
        metavar="DAYS",
        help="decide on prices this many days old, and trade at the day's own (default: 0)",
    )
    backtest.add_argument(
        "--purchases", type=Path, metavar="FILE", help="your own orders, to cost beside the plan's"
    )
    backtest.set_defaults(as_of=None)
    options.add_usage(backtest)
    options.add_seed(backtest, "the demand")
    options.add_current_rule(backtest)
    options.add_item(backtest, models=False)
    options.add_supply(backtest, forecast=False)
    options.add_labels(backtest)
    options.add_market(backtest, forward=False)
    options.add_reading(backtest, prices=True)


def _add_study(command: _Command) -> None:
    study = command(
        "study",
        "find which of several ranges matters",
        "A range is LOW:HIGH, as in --mu=-0.02:0.06. Given ranges alone, it studies the "
        "paper's example.",
    )
    study.add_argument("file", nargs="?", type=Path, help="the item (.toml)")
    study.add_argument(
        "--tolerance",
        type=float,
        default=0.005,
        metavar="X",
        help="half-width wanted of each interval (default: %(default)s)",
    )
    study.add_argument(
        "--max-solves",
        type=int,
        default=20_000,
        metavar="N",
        help="most solves to spend (default: %(default)s)",
    )
    options.add_seed(study, "the points")
    options.add_item(study, "RANGE")
    options.add_reading(study, tables=False)


def _add_read(command: _Command) -> None:
    read = command(
        "read",
        "show how a file is read, without solving anything",
        "With --save, keep that as a recipe, which any command follows with --recipe.",
    )
    kinds = "items usage prices curves breaks open-orders forecast suppliers purchases"
    read.add_argument("kind", choices=kinds.split())
    read.add_argument("path", type=Path, metavar="file")
    read.add_argument("--save", type=Path, metavar="RECIPE", help="write the reading as TOML")
    read.add_argument("--as-of", metavar="DATE", help="the last day of usage, or a curve's day")
    options.add_map(read)
    options.add_fields(read, tuple(INPUTS), "X")
    options.add_labels(read)
    options.add_reading(read, prices=True, since=False)


def _build() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="spotinv",
        description="(s,S) ordering policies for a commodity bought on the spot market, with "
        "their costs and gradients. Try `spotinv report`.",
    )
    parser.add_argument("--version", action="version", version=f"spotinv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, detail: str) -> _Parser:
        sub = commands.add_parser(name, help=text, description=f"{text.capitalize()}. {detail}")
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        sub.set_defaults(plot=None)
        if name not in ("read", "orders"):
            sub.add_argument(
                "--plot", type=Path, metavar="FILE", help="draw it too, as .png, .svg or .pdf"
            )
        return sub

    for_buyers = _add_report, _add_orders, _add_estimate, _add_backtest, _add_read
    for add in (*for_buyers, _add_sweep, _add_calibrate, _add_study):
        add(command)
    return parser, commands.choices


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments, or exit with one message."""
    # argparse takes "-0.02:0:5" and "-1e-3" for options, unless "=" ties them to theirs.
    words: list[str] = []
    for word in argv:
        if words and words[-1] in _SIGNED and re.match(r"-([\d.]|inf|nan)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    parser, commands = _build()
    command = commands.get(words[0]) if words else None
    if command is None:
        return parser.parse_args(words)
    known = re.findall(r"--[a-z-]+", command.format_usage() + command.format_help())
    for option in (word.split("=")[0] for word in words if re.match(r"--\w", word)):
        if option not in known:
            close = difflib.get_close_matches(option, known, n=1)
            command.error(
                f"Unknown option {option}." + "".join(f" Did you mean {x}?" for x in close)
            )
    return command.parse_intermixed_args(words[1:], argparse.Namespace(command=words[0]))
