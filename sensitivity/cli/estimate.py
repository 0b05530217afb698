"""The command that fits prices, a curve or usage, without solving anything."""

import argparse

from sensitivity.cli.console import (
    check_destination,
    check_picture,
    note,
    picture,
    print_json,
    print_sections,
)
from sensitivity.cli.inputs import Given, gather
from sensitivity.cli.market import check_market_options, gather_evidence
from sensitivity.cli.usage import estimate_for, load_usage
from sensitivity.estimation.demand import DemandEstimate


def _demands(args: argparse.Namespace, given: Given) -> dict[str, DemandEstimate]:
    usage, found = load_usage(args), {}
    for code in usage.codes:
        about = f"{code}: " * (len(usage.codes) > 1)
        try:
            found[code] = estimate_for(usage[code], given)
        except ValueError as error:
            if not about:
                raise ValueError(f"{args.usage}: {error}") from None
            note(f"{about}{error}")
        else:
            note(*(about + text for text in found[code].warnings))
    return {"": found[usage.codes[0]]} if len(usage.codes) == 1 else found


def run(args: argparse.Namespace) -> None:
    """Print what fits a price history, a forward curve, a record of usage, or each."""
    if not (args.prices or args.forward or args.usage):
        raise ValueError("Give a price history, a curve with --forward, or a record with --usage.")
    check_market_options(args)
    check_picture(args.plot)
    check_destination(args.plot, args.prices, args.forward)
    if args.plot and not (args.prices or args.forward):
        raise ValueError("--plot draws prices. Give a history or a forward curve.")
    given = gather(args, None)
    evidence, demands = gather_evidence(args, given), _demands(args, given) if args.usage else {}
    fits = [fit for fit in (evidence.estimate, evidence.forward) if fit]
    if args.json:
        data, usage = evidence.as_json(), {code: x.as_json() for code, x in demands.items()}
        print_json(
            data.pop("estimate", {})
            | data
            | ({"usage": usage.get("", usage)} if args.usage else {})
        )
    else:
        titled = (f"{code}\n{x.section()}".lstrip("\n") for code, x in demands.items())
        print_sections([*(fit.summary() for fit in fits), *titled])
    if args.plot:
        from sensitivity.plots import plot_forward, plot_prices

        with picture(args.plot, len(fits)) as axes:
            if evidence.history:
                plot_prices(evidence.history, axes[0])
            if evidence.forward:
                plot_forward(evidence.forward, axes[-1])
