"""``spotinv report``: for the paper's example, for one item, or for a table of items."""

import argparse
import dataclasses
import importlib
import math
import re
from pathlib import Path

from sensitivity._common.cautions import cautions, close_choice
from sensitivity.cli.console import (
    about_the_run,
    check_destination,
    check_picture,
    is_page,
    note,
    picture,
    print_json,
    print_sections,
    write_page,
)
from sensitivity.cli.inputs import (
    Given,
    current_rule,
    field_list,
    flagged_amount,
    gather,
    gather_or_example,
    model_options,
)
from sensitivity.cli.market import check_market_options, fill_market
from sensitivity.cli.reading import asked_day, supply_files
from sensitivity.cli.supply import add_supply
from sensitivity.cli.usage import fill_demand, usage_of_one
from sensitivity.decisions.decision import decide
from sensitivity.decisions.fixed_policies import compare_rules
from sensitivity.decisions.rows import one_by_one, solved
from sensitivity.decisions.uncertainty import End, propagate, rests_on_drift
from sensitivity.decisions.what_if import WhatIf
from sensitivity.files.items.single import is_item_file
from sensitivity.files.units.amounts import settle
from sensitivity.market.contracts import contract_outlook
from sensitivity.market.evidence import Evidence
from sensitivity.market.futures import Dealing, Futures
from sensitivity.market.hedging import outlook
from sensitivity.market.setting import Setting
from sensitivity.reports import comparison
from sensitivity.reports.advice import Drift, effects
from sensitivity.reports.item import ItemReport
from sensitivity.reports.plan import PlanReport
from sensitivity.reports.results import solve_item
from spotinv_jax import PAPER_EXAMPLE, Status
from spotinv_jax.extend import get_model, pose

# The option --what-if looks at this many of the inputs that move the decision most.
_AT_STAKE = 6


def run(args: argparse.Namespace) -> None:
    """Choose the kind of report from what was given."""
    check_picture(args.plot)
    check_market_options(args)
    check_destination(
        args.output, args.file, args.prices, args.forward, args.usage, *supply_files(args)
    )
    if args.file and not is_item_file(args.file):
        importlib.import_module("sensitivity.cli.table").run(args)
    elif args.output and not is_page(args.output):
        raise ValueError(
            "For one item, --output writes a page: end its name in .html, or use --json."
        )
    elif any(supply_files(args)) or any(
        getattr(args, name)
        for name in (
            "file",
            "fields",
            "season",
            "prices",
            "forward",
            "usage",
            "model",
            "output",
            "current_rule",
            "what_if",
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


def _without_noisy_drift(args: argparse.Namespace, given: Given, error: float) -> Drift | None:
    """Set the drift from history to zero, if the decision changes within its interval."""
    history = given.values["mu"]
    try:
        params = given.params(args)
        solver = one_by_one(**model_options(args, given))
        if not rests_on_drift(params, error, solver)[0]:
            return None
        found = solver(params)
        other = End(history, Status(found.status[0]), found.s[0], found.S[0], found.order_now[0])
    except ValueError:  # if the drift is not the cause, the same error comes again
        other = End(history, Status.INVALID, math.nan, math.nan, math.nan)
    given.values["mu"], given.sources["mu"] = 0.0, "no drift: the history's is too uncertain"
    return Drift(error, other)


def _futures(args: argparse.Namespace, given: Given) -> Futures | None:
    """Return the contracts of a plan's curve, with their size and those that are held."""
    if not (given.dated and given.dated.quoted):
        if args.contract_size or args.held:
            raise ValueError(
                "--contract-size and --held need a plan: give --forward and a review_period."
            )
        return None
    size = flagged_amount("--contract-size", args.contract_size, "stock")
    quantity = size and settle({"stock": size}, given.labels)[0]["stock"]
    if (size or args.held) and not (quantity and quantity > 0):
        raise ValueError("Give a --contract-size above 0, which says how much one contract is.")
    held: dict[str, float] = {}
    for text in args.held:
        for entry in text.split(","):
            if not (found := re.fullmatch(r"\s*(.+?)\s*=\s*([+-]?\d+)\s*", entry)):
                raise ValueError(
                    f'Cannot read --held {text}. Give whole contracts, as in "Jan 2027=4".'
                )
            held[found[1]] = held.get(found[1], 0) + int(found[2])
    return Futures.of(given.dated, Dealing(quantity, held))


def _solve(
    args: argparse.Namespace,
    given: Given,
    market: Evidence | None = None,
    errors: dict[str, float] | None = None,
) -> ItemReport:
    rule, errors = current_rule(args.current_rule, given), errors or {}
    if rule and not get_model(model_options(args)["model"]).exact:
        raise ValueError("--current-rule compares with the best policy. Use the 'optimal' model.")
    if rule and given.is_planned:
        raise ValueError(
            "--current-rule is for an item that can be ordered at any time, in any amount. To "
            "compare it with a plan, use spotinv backtest with --curves."
        )
    noisy = "mu" in errors and not args.drift
    drift = _without_noisy_drift(args, given, errors["mu"]) if noisy else None
    params = given.params(args)
    options, futures = model_options(args, given), _futures(args, given)
    results = solve_item(params, field_list(args.wrt, given.values), **options)
    best, resolution = results.everything, options["resolution"]
    decision = decide(params, **options)
    plan, has_cost = None, not math.isnan(best.solution.cost)
    if given.dated and decision.plan and has_cost:
        ahead = outlook(decision.plan, best.deltas, given.dated.year, resolution, futures)
        contract = contract_outlook(decision.plan, given.dated.year, resolution)
        plan = PlanReport(
            decision.plan, given.dated, ahead, best.deltas, given.labels, contract, futures
        )
    found = solved(pose(params, **options))
    at_stake = list(dict.fromkeys([*effects(best), "y_bar"][:_AT_STAKE]))
    return ItemReport(
        **vars(results),
        decision=decision,
        resolution=resolution,
        name=given.texts.get("name"),
        labels=given.labels,
        sources=given.sources,
        service_level=given.values.get("service_level"),
        market=market,
        spread=propagate(best, errors, one_by_one(**options)) if errors else None,
        rules=compare_rules(best, {"current": rule}, resolution) if rule and has_cost else None,
        plan=plan,
        drift=drift,
        cautions=cautions(params, results.model, found)
        + ([] if plan else close_choice(found, given.labels)),
        what_if=WhatIf.of(params, at_stake, **options) if args.what_if and has_cost else None,
    )


def fill_in(given: Given, args: argparse.Namespace) -> tuple[Evidence, dict[str, float]]:
    """Fill the item's open fields from its files. Return too the standard errors of those."""
    demand, of_demand = (
        fill_demand(given, args, usage_of_one(given, args)) if args.usage else (None, {})
    )
    evidence, errors = fill_market(given, args, given.is_planned)
    return dataclasses.replace(evidence, demand=demand), errors | of_demand


def _report_item(args: argparse.Namespace) -> None:
    if args.prices or args.forward or args.usage or any(supply_files(args)):
        given = gather(args, args.file)
        add_supply(given, args)
        current_rule(args.current_rule, given)  # refuse a bad one before any work
        report = _solve(args, given, *fill_in(given, args))
    else:
        given = gather_or_example(args, args.file)
        given.setting = Setting(asked_day(args))
        report = _solve(args, given)
    if "premium" in given.values and not (args.prices or args.forward):
        note("premium is not used: it is added to the prices of --forward and --prices.")
    about = about_the_run(given.setting.day)
    if args.json:
        print_json(report.as_json() | {"as_of": str(about.day)})
    else:
        decision, *rest = report.sections(with_gradients=bool(args.wrt and report.shown.wrt))
        print_sections(
            [f"{decision}\n  This is as of {about.day}.", *([] if args.output else rest)]
        )
    if args.output:
        from sensitivity.reports.page import item_page

        write_page(args.output, item_page(report, about))
    if args.plot:
        _draw(args.plot, report)


def _draw(path: Path, report: ItemReport) -> None:
    from sensitivity.plots import plot_forward, plot_tornado
    from sensitivity.reports.drawing import (
        draw_effects,
        draw_months,
        draw_path,
        draw_policy,
        draw_shares,
    )

    if report.plan:
        with picture(path, panels=2 + bool(report.plan.contract)) as axes:
            draw_months(report.plan, axes[0])
            draw_effects(report, axes[1])
            if report.plan.contract:
                draw_shares(report.plan, axes[2])
        return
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
