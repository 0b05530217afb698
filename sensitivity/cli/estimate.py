"""``spotinv estimate``."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from sensitivity.cli.console import check_picture, note, picture, print_json
from sensitivity.estimation import Estimate, estimate
from sensitivity.files.prices import PriceHistory, read_prices


def estimate_from(path: Path, args: argparse.Namespace) -> tuple[PriceHistory, Estimate]:
    """Read and fit a price file under the command's options, and pass on its notes."""
    options = {name: getattr(args, name) for name in ("date_order", "decimal", "sheet", "encoding")}
    history = read_prices(path, args.column, **options)
    fitted = estimate(history, args.since)
    note(*history.notes, *fitted.warnings)
    return history, fitted


def as_json(history: PriceHistory, fitted: Estimate) -> dict[str, Any]:
    """Return the estimate with the notes on its file."""
    dates = {"first": str(fitted.first), "last": str(fitted.last)}
    return dataclasses.asdict(fitted) | dates | {"notes": history.notes}


def run(args: argparse.Namespace) -> None:
    """Print the drift and volatility of a price file."""
    check_picture(args.plot)
    history, fitted = estimate_from(args.file, args)
    if args.json:
        print_json(as_json(history, fitted))
    else:
        print(fitted.summary())
    if args.plot:
        from sensitivity.plots import plot_prices

        used = slice(-fitted.count, None)
        with picture(args.plot) as (ax,):
            plot_prices(PriceHistory(history.dates[used], history.prices[used]), ax)
