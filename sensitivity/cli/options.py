"""The groups of options that several commands share. Nothing here imports JAX."""

import argparse
from pathlib import Path

from spotinv_jax.fields import INPUTS


def flag(name: str) -> str:
    """Return the option that sets the field `name`."""
    return f"--{name.replace('_', '-')}"


class _GatherFields(argparse.Action):
    """Gather the fields in one dictionary, in the order given."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, value: object, *_: object
    ) -> None:
        if self.dest in args.fields:
            parser.error(f"{flag(self.dest)} is given twice")
        args.fields = args.fields | {self.dest: value}


def add_fields(parser: argparse.ArgumentParser, names: tuple[str, ...], metavar: str) -> None:
    """Add a flag for each of the fields `names`."""
    parser.set_defaults(fields={})
    group = parser.add_argument_group(
        'fields (these override any file, and may have units, as in "10 days")'
    )
    for name in names:
        text = INPUTS[name].meaning.replace("%", "%%")
        group.add_argument(flag(name), dest=name, action=_GatherFields, metavar=metavar, help=text)


def add_item(parser: argparse.ArgumentParser, metavar: str = "X", models: bool = True) -> None:
    """Add every field, and the choice of model."""
    add_fields(parser, tuple(INPUTS), metavar)
    parser.set_defaults(model=None)
    parser.add_argument(
        "--season", metavar="X,X,...", help="twelve factors of the demand, from January on"
    )
    if models:
        parser.add_argument("--model", help="optimal (the default), paper or sulem")
    parser.add_argument(
        "--resolution", type=int, metavar="N", help="more is slower and more accurate (default: 32)"
    )


def add_labels(parser: argparse.ArgumentParser) -> None:
    """Add the names of the item's units."""
    group = parser.add_argument_group("names of the item's units")
    group.add_argument("--unit", metavar="NAME", help="of quantity, such as tonnes")
    group.add_argument("--currency", metavar="NAME", help="of money, such as $ or EUR")
    group.add_argument("--time-unit", metavar="NAME", help="of time: year, month, week or day")


def add_reading(
    parser: argparse.ArgumentParser, tables: bool = True, prices: bool = False, since: bool = True
) -> None:
    """Add the options that settle how a file is read."""
    group = parser.add_argument_group("reading files")
    group.add_argument(
        "--recipe",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="follow a reading from `spotinv read --save`; one for each kind of file",
    )
    if prices and since:
        group.add_argument(
            "--since", metavar="DATE", help="use prices from this date on, such as 2020-06"
        )
    if prices:
        group.add_argument(
            "--column", metavar="NAME", help="the price column, by header or by number"
        )
        group.add_argument(
            "--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/2024"
        )
    if tables:
        group.add_argument(
            "--where",
            action="append",
            default=[],
            metavar="COLUMN=VALUE",
            help="keep only these rows, in each file that has them; join values with |",
        )
        group.add_argument(
            "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"
        )
        group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument(
        "--encoding", metavar="NAME", help="the code page of a text file, such as cp1250"
    )


def add_market(parser: argparse.ArgumentParser, forward: bool = True) -> None:
    """Add the options that say how the price process is fitted."""
    group = parser.add_argument_group("fitting the market")
    group.add_argument("--reverting", action="store_true", help="fit a price that reverts")
    group.add_argument("--month-ends", action="store_true", help="fit only each month's last price")
    if forward:
        group.add_argument(
            "--forward",
            type=Path,
            metavar="FILE",
            help="a forward curve: a plan uses it as quoted, and other items fit a drift or a pull",
        )
        group.add_argument(
            "--drift",
            choices=("history",),
            help="decide on the history's drift, even where its noise changes the decision",
        )
        group.add_argument("--forward-column", metavar="NAME", help="its price column")
        group.add_argument(
            "--as-of",
            metavar="DATE",
            help="the day to decide on; nothing later is used (default: the curve's day, else the "
            "last price's, else today)",
        )


def add_usage(parser: argparse.ArgumentParser) -> None:
    """Add the record of usage, and the naming of columns."""
    parser.add_argument(
        "--usage",
        type=Path,
        metavar="FILE",
        help="a record of usage, for the demand and its spread",
    )
    add_map(parser)


def add_supply(parser: argparse.ArgumentParser, forecast: bool = True) -> None:
    """Add the files of breaks, of open orders and of the forecast."""
    group = parser.add_argument_group("supply, for one item or for many")
    files = {"--breaks": "prices by quantity", "--open-orders": "due dates and quantities"}
    if forecast:
        files["--forecast"] = "the demand by month or by week, in place of the item's"
    for option, text in files.items():
        group.add_argument(option, type=Path, metavar="FILE", help=text)


def add_limits(parser: argparse.ArgumentParser) -> None:
    """Add the limits that the items of an order list share."""
    group = parser.add_argument_group("shared limits")
    group.add_argument("--budget", metavar="X", help="the most that today's orders may cost")
    group.add_argument(
        "--stock-value", metavar="X", help="the most that stock on hand and on order may be worth"
    )
    group.add_argument(
        "--space",
        action="append",
        default=[],
        metavar="[WAREHOUSE=]X",
        help="the most space that it may take; this may be repeated",
    )
    group.add_argument(
        "--suppliers", type=Path, metavar="FILE", help="each one's least order value and fixed cost"
    )
    group.add_argument(
        "--time-limit",
        type=float,
        default=20.0,
        metavar="SECONDS",
        help="for each search for the best list (default: 20)",
    )


def add_futures(parser: argparse.ArgumentParser) -> None:
    """Add what turns a hedge into whole contracts."""
    group = parser.add_argument_group("futures, for a plan with --forward")
    group.add_argument("--contract-size", metavar="X", help="the quantity in one futures contract")
    group.add_argument(
        "--held",
        action="append",
        default=[],
        metavar="MONTH=N",
        help='contracts that you hold, as in "Jan 2027=4", or -4 if sold; this may be repeated',
    )


def add_map(parser: argparse.ArgumentParser) -> None:
    """Add the naming of columns."""
    parser.add_argument(
        "--map",
        action="append",
        default=[],
        metavar="FIELD=COLUMN",
        help="which column is a field, or none; in usage, the item, quantity or date",
    )


def add_current_rule(parser: argparse.ArgumentParser) -> None:
    """Add the rule that the buyer follows now."""
    parser.add_argument(
        "--current-rule", metavar="s,S", help="compare with ordering up to S whenever stock is at s"
    )


def add_seed(parser: argparse.ArgumentParser, of: str) -> None:
    """Add the seed of what is random."""
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help=f"seed of {of} (default: 0)"
    )
