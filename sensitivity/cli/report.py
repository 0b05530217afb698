"""``spotinv report``: for the paper's example, for one item, or for a table of items."""

import argparse
import dataclasses
import importlib
import math
from pathlib import Path

from sensitivity.cli.console import (
    check_destination,
    check_picture,
    is_page,
    picture,
    print_json,
    print_sections,
    write_page,
)
from sensitivity.cli.inputs import (
    Given,
    current_rule,
    field_list,
    gather,
    gather_or_example,
    is_item_file,
    model_options,
)
from sensitivity.cli.market import check_market_options, fill_market
from sensitivity.cli.usage import fill_demand
from sensitivity.decisions.decision import decide
from sensitivity.decisions.fixed_policies import compare_rules
from sensitivity.decisions.uncertainty import propagate
from sensitivity.market.evidence import Evidence
from sensitivity.reports import comparison
from sensitivity.reports.item import ItemReport
from sensitivity.reports.results import solve_item
from spotinv_jax import PAPER_EXAMPLE
from spotinv_jax.extend import get_model


def run(args: argparse.Namespace) -> None:
    """Choose the kind of report from what was given."""
    check_picture(args.plot)
    check_market_options(args)
    check_destination(args.output, args.file, args.prices, args.forward, args.usage)
    if args.file and not is_item_file(args.file):
        importlib.import_module("sensitivity.cli.table").run(args)
    elif args.output and not is_page(args.output):
        raise ValueError(
            "For one item, --output writes a page: end its name in .html, or use --json."
        )
    elif any(
        getattr(args, name)
        for name in (
            "file",
            "fields",
            "prices",
            "forward",
            "usage",
            "model",
            "output",
            "current_rule",
        )
    ):
        _report_item(args)
    else:
        _report_example(args)


def _report_example(args: argparse.Namespace) -> None:
    report = comparison.compare(field_list(args.wrt), model_options(args)["resolution"])
    print_json(report.as_json()) if args.json else print_sections(report.sections())
    if args.plot:
        _draw(args.plot, _solve(args, Given(PAPER_EXAMPLE.given())))


def _solve(
    args: argparse.Namespace,
    given: Given,
    market: Evidence | None = None,
    errors: dict[str, float] | None = None,
) -> ItemReport:
    options, rule, params = (
        model_options(args),
        current_rule(args.current_rule, given),
        given.params(args),
    )
    if rule and not get_model(options["model"]).exact:
        raise ValueError("--current-rule compares with the best policy. Use the 'optimal' model.")
    results = solve_item(params, field_list(args.wrt, given.values), **options)
    resolution = options["resolution"]
    best = results.everything
    return ItemReport(
        **vars(results),
        decision=decide(params, **options),
        resolution=resolution,
        name=given.texts.get("name"),
        labels=given.labels,
        sources=given.sources,
        service_level=given.values.get("service_level"),
        market=market,
        spread=propagate(best, errors, resolution) if errors else None,
        rules=compare_rules(best, {"current": rule}, resolution)
        if rule and not math.isnan(best.solution.cost)
        else None,
    )


def fill_in(given: Given, args: argparse.Namespace) -> tuple[Evidence, dict[str, float]]:
    """Fill the item's open fields from its files. Return too the standard errors of those."""
    evidence, errors = fill_market(given, args)
    if args.usage:
        demand, more = fill_demand(given, args)
        return dataclasses.replace(evidence, demand=demand), errors | more
    return evidence, errors


def _report_item(args: argparse.Namespace) -> None:
    if args.prices or args.forward or args.usage:
        given = gather(args, args.file)
        current_rule(args.current_rule, given)  # refuse a bad one before any work
        report = _solve(args, given, *fill_in(given, args))
    else:
        report = _solve(args, gather_or_example(args, args.file))
    if args.json:
        print_json(report.as_json())
    elif args.output:
        print(report.parts()["decision"])
    else:
        print_sections(report.sections(with_gradients=bool(args.wrt and report.shown.wrt)))
    if args.output:
        from sensitivity.reports.page import item_page

        write_page(args.output, item_page(report))
    if args.plot:
        _draw(args.plot, report)


def _draw(path: Path, report: ItemReport) -> None:
    from sensitivity.plots import plot_forward, plot_tornado
    from sensitivity.reports.drawing import draw_effects, draw_path, draw_policy

    forward = report.market and report.market.forward
    with picture(path, panels=3 + bool(forward)) as axes:
        curve = draw_policy(report, axes[0])
        if report.everything.solution.ok:
            draw_effects(report, axes[1])
        else:
            plot_tornado(report.everything, "cost", axes[1])
        draw_path(report, curve, axes[2])
        if forward:
            plot_forward(forward, axes[3])
