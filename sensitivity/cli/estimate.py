"""``spotinv estimate``."""

import argparse

from sensitivity.cli.console import (
    check_destination,
    check_picture,
    picture,
    print_json,
    print_sections,
)
from sensitivity.cli.inputs import gather
from sensitivity.cli.market import check_market_options, gather_evidence


def run(args: argparse.Namespace) -> None:
    """Print the price process that fits a history, a forward curve, or each."""
    if not args.prices and not args.forward:
        raise ValueError("Give a price history, a forward curve with --forward, or both.")
    check_market_options(args)
    check_picture(args.plot)
    check_destination(args.plot, args.prices, args.forward)
    evidence = gather_evidence(args, gather(args, None))
    fits = [fit for fit in (evidence.estimate, evidence.forward) if fit]
    if args.json:
        data = evidence.as_json()
        print_json(data.pop("estimate", {}) | data)
    else:
        print_sections(fit.summary() for fit in fits)
    if args.plot:
        from sensitivity.plots import plot_forward, plot_prices

        with picture(args.plot, len(fits)) as axes:
            if evidence.history:
                plot_prices(evidence.history, axes[0])
            if evidence.forward:
                plot_forward(evidence.forward, axes[-1])
