"""The command's options. Nothing here imports JAX, so ``--help`` is instant."""

import argparse
import difflib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from spotinv_jax.fields import DESCRIPTIONS

FIELD_HELP = {name: field.meaning for name, field in DESCRIPTIONS.items()}


def flag(name: str) -> str:
    """Return the option that sets the field `name`."""
    return f"--{name.replace('_', '-')}"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        super().__init__(**options, allow_abbrev=False)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spotinv: error: {message} (see `{self.prog} --help`)\n")


class _Field(argparse.Action):
    """Gather the fields in one dictionary, in the order given."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, value: object, *_: object
    ) -> None:
        if self.dest in args.fields:
            parser.error(f"{flag(self.dest)} is given twice")
        args.fields = args.fields | {self.dest: value}


def _add_model_options(parser: argparse.ArgumentParser, metavar: str = "X") -> None:
    parser.set_defaults(fields={})
    group = parser.add_argument_group("fields (these override the file)")
    for name, text in FIELD_HELP.items():
        group.add_argument(flag(name), dest=name, action=_Field, metavar=metavar, help=text)
    parser.add_argument("--model", help="optimal (the default), paper or sulem")
    parser.add_argument(
        "--resolution", type=int, metavar="N", help="more is slower and more accurate (default: 32)"
    )


def _add_file_options(parser: argparse.ArgumentParser, prices: bool) -> None:
    group = parser.add_argument_group("reading tables")
    if prices:
        group.add_argument(
            "--since", metavar="DATE", help="use prices from this date on, such as 2020-06"
        )
        group.add_argument(
            "--column", metavar="NAME", help="the price column, by header or by number"
        )
        group.add_argument(
            "--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/2024"
        )
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument(
        "--encoding", metavar="NAME", help="the code page of a text file, such as cp1250"
    )


def _build() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="spotinv",
        description="(s,S) ordering policies for a commodity bought on the spot market, with "
        "their costs and gradients. Try `spotinv report`.",
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, detail: str) -> _Parser:
        sub = commands.add_parser(name, help=text, description=f"{text.capitalize()}. {detail}")
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        sub.add_argument(
            "--plot", type=Path, metavar="FILE", help="draw it too, as .png, .svg or .pdf"
        )
        return sub

    report = command(
        "report",
        "solve an item, or a table of items",
        "With no file and no fields, compare the models on the paper's example.",
    )
    report.add_argument(
        "file", nargs="?", type=Path, help="an item (.toml), or a table with an item a row"
    )
    report.add_argument(
        "--prices", type=Path, metavar="FILE", help="a price history, for the fields not given"
    )
    report.add_argument(
        "--wrt", metavar="FIELDS", help="fields to differentiate by (default: mu,sigma,y_bar,alpha)"
    )
    report.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write a table of items to .csv, .tsv or .parquet",
    )
    _add_model_options(report)
    _add_file_options(report, prices=True)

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
        help="write to .csv, .tsv or .parquet, not to standard output",
    )
    sweep.add_argument(
        "--of", metavar="OUTPUT", help="what --plot draws: s, S, order_quantity or cost"
    )
    _add_model_options(sweep, "AXIS")

    calibrate = command(
        "calibrate",
        "find the parameters behind target policies",
        "The item gives the other fields and the starting values; without one, "
        "the paper's example does.",
    )
    calibrate.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="the item (.toml) and the table of targets",
    )
    calibrate.add_argument(
        "--fit", default="mu,alpha", metavar="FIELDS", help="fields to fit (default: %(default)s)"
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
    calibrate.add_argument(
        "--seed", type=int, default=0, metavar="N", help="seed of the random starts (default: 0)"
    )
    calibrate.add_argument(
        "--max-steps",
        type=int,
        default=500,
        metavar="N",
        help="most evaluations for each start (default: %(default)s)",
    )
    _add_model_options(calibrate)
    _add_file_options(calibrate, prices=False)

    estimate = command(
        "estimate", "estimate drift and volatility from prices", "Rates are per year."
    )
    estimate.add_argument("file", type=Path, help="a price history (CSV, TSV or xlsx)")
    _add_file_options(estimate, prices=True)
    return parser, commands.choices


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments, or exit with one message."""
    # argparse takes "-0.02:0:5" and "-1e-3" for options, unless "=" ties them to theirs.
    words: list[str] = []
    for word in argv:
        if words and words[-1] in map(flag, FIELD_HELP) and re.match(r"-([\d.]|inf|nan)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    parser, commands = _build()
    command = commands.get(words[0]) if words else None
    if command is None:
        return parser.parse_args(words)
    options = re.findall(r"--[a-z-]+", command.format_usage() + command.format_help())
    for option in (word.split("=")[0] for word in words if re.match(r"--\w", word)):
        if option not in options:
            close = difflib.get_close_matches(option, options, n=1)
            command.error(
                f"Unknown option {option}." + "".join(f" Did you mean {x}?" for x in close)
            )
    return command.parse_intermixed_args(words[1:], argparse.Namespace(command=words[0]))
