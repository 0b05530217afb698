"""``spotinv report``: for the paper's example, for one item, or for a table of items."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sensitivity.cli.console import (
    check_destination,
    check_picture,
    note,
    picture,
    print_json,
    print_sections,
)
from sensitivity.cli.inputs import (
    Given,
    field_list,
    gather,
    gather_or_example,
    is_item_file,
    model_options,
)
from sensitivity.derivatives import Gradients
from sensitivity.reports import comparison, item, uncertainty
from spotinv_jax import PAPER_EXAMPLE, Status, policy_curve, price_ceiling, simulate

if TYPE_CHECKING:
    from sensitivity.estimation import Estimate

_PLOTTED_PRICES = 120


def run(args: argparse.Namespace) -> None:
    """Choose the kind of report from what was given."""
    check_picture(args.plot)
    if not args.prices and (args.since or args.column or args.date_order):
        raise ValueError("--since, --column and --date-order describe a price file. Give --prices.")
    if args.file and not is_item_file(args.file):
        _report_table(args)
    elif args.output:
        raise ValueError("--output is for a table of items. For one item, use --json.")
    elif args.file or args.fields or args.prices or args.model:
        _report_item(args)
    else:
        _report_example(args)


def _report_example(args: argparse.Namespace) -> None:
    resolution = model_options(args)["resolution"]
    report = comparison.compare(field_list(args.wrt), resolution)
    print_json(report.as_json()) if args.json else print_sections(report.sections())
    if args.plot:
        _draw(
            args.plot, item.report(PAPER_EXAMPLE, (), "optimal", resolution).everything, resolution
        )


def _add_history(given: Given, args: argparse.Namespace) -> tuple["Estimate", dict, str]:
    """Fill the market's fields from the price file, where the user left them open."""
    from sensitivity.cli.estimate import as_json, estimate_from

    history, fitted = estimate_from(args.prices, args)
    source = f"history in {args.prices.name}"
    given.offer({name: getattr(fitted, name) for name in ("mu", "sigma", "y_bar")}, source)
    alpha = given.values.get("alpha", np.inf)
    if fitted.mu > alpha and not {"capacity", "reversion_rate"} & given.values.keys():
        above = (
            f"The drift estimated from {args.prices.name} is {fitted.mu:.4f} (standard error "
            f"{fitted.mu_error:.4f}), which is above alpha = {alpha:g}."
        )
        if given.sources["mu"] == source:
            raise ValueError(
                f"{above} Historical drift is noisy, and such a drift rewards buying ahead without "
                "end. Give a capacity, or state mu in the file or with --mu: the slope of the "
                "forward curve is a good choice."
            )
        note(f"{above} The stated mu = {given.values['mu']:g} is used.")
    return fitted, as_json(history, fitted), source


def _report_item(args: argparse.Namespace) -> None:
    options = model_options(args)
    given = (gather if args.prices else gather_or_example)(args.fields, args.file, args.encoding)
    errors, extra, history_text = {}, {}, ""
    if args.prices:
        fitted, extra["estimate"], source = _add_history(given, args)
        errors = {
            n: getattr(fitted, f"{n}_error") for n in ("mu", "sigma") if given.sources[n] == source
        }
        history_text = f"{fitted.summary()}\nThese rates are per year, so the item's must be too."
    report = item.report(given.params(), field_list(args.wrt, given.values), **options)
    spread = uncertainty.propagate(report.everything, errors) if errors else None

    if args.json:
        extra |= {"uncertainty": spread.as_json()} if spread else {}
        print_json({"name": given.name, "sources": given.sources} | report.as_json() | extra)
    else:
        inputs = item.describe_inputs(report.everything.params, given.name, given.sources)
        print_sections([inputs, history_text, *report.sections(), str(spread or "")])
    if args.plot:
        _draw(args.plot, report.everything, options["resolution"])


def _report_table(args: argparse.Namespace) -> None:
    from sensitivity.files.output import appending, as_csv, check_table_path
    from sensitivity.files.records import read_records
    from sensitivity.reports.table import solve_table
    from spotinv_jax.fields import ALL_FIELDS

    if args.plot:
        raise ValueError("--plot draws one item, not a table. Give a .toml file or flags.")
    check_destination(args.output, args.file, args.prices)
    if args.output:
        check_table_path(args.output)
    records = read_records(
        args.file, ALL_FIELDS, decimal=args.decimal, sheet=args.sheet, encoding=args.encoding
    )
    note(*records.notes)
    given = gather(args.fields, None)
    numbers = records.numbers.assign(**given.values)
    if args.prices:
        given.offer(dict.fromkeys(numbers, np.nan), args.file.name)
        *_, source = _add_history(given, args)
        taken = {
            name: value for name, value in given.values.items() if given.sources[name] == source
        }
        numbers = numbers.assign(**taken)
        note(
            *(
                f"{name} is {value:.6g} in every row, from the {source}."
                for name, value in taken.items()
            )
        )
    given.require(supplied_later=list(numbers))

    frame, summary = solve_table(
        records, numbers, field_list(args.wrt, numbers), **model_options(args)
    )
    if args.output:
        with appending(args.output, Path.unlink) as (append, file):
            append(frame)
    if args.json:
        print_json({"model": model_options(args)["model"], "items": frame.to_dict("records")})
    elif not args.output:
        print(as_csv(frame), end="")
    note(summary + (f"; written to {file}." if args.output else "."))


def _draw(path: Path, result: Gradients, resolution: int) -> None:
    from sensitivity.plots import plot_path, plot_policy, plot_tornado

    params = result.params
    ceiling = price_ceiling(params, result.model)
    if np.isfinite(ceiling):  # crowd the prices towards the ceiling, where s bends
        prices = ceiling * (1 - np.linspace(0.98, 0, _PLOTTED_PRICES) ** 2)
    else:
        prices = params.y_bar * np.linspace(0.05, 2, _PLOTTED_PRICES)
    curve = policy_curve(params, prices, result.model, resolution=resolution)
    ok = np.asarray(curve.status) == Status.OK
    with picture(path, panels=2 + int(ok.any())) as axes:
        plot_policy(curve, ceiling, axes[0]).axvline(
            params.y_bar, color="0.4", linestyle=":", label="today's price"
        )
        axes[0].legend()
        plot_tornado(result, "order_quantity" if result.solution.ok else "cost", axes[1])
        if ok.any():
            kept = ok | (np.asarray(curve.status) == Status.NO_ORDER)
            policy = tuple(np.asarray(column)[kept] for column in (curve.prices, curve.s, curve.S))
            brief = 1e-3 / params.alpha  # only the path is wanted, not the cost
            plot_path(simulate(params, policy, paths=4, horizon=brief, sample_path=True), axes[2])
