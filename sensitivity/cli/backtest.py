"""``spotinv backtest``."""

import argparse

from sensitivity.cli.console import check_picture, note, picture, print_json, print_sections
from sensitivity.cli.inputs import current_rule, gather, model_options
from sensitivity.cli.market import read_history, years_in
from sensitivity.estimation.prices import estimate
from sensitivity.files.history.outliers import find_outliers
from sensitivity.files.prices import PriceHistory
from sensitivity.market.backtesting import FITTED, backtest, first_day
from spotinv_jax.fields import per_time


def run(args: argparse.Namespace) -> None:
    """Replay a price history under the best policy and under the formula."""
    check_picture(args.plot)
    given = gather(args, args.file)
    rule = current_rule(args.current_rule, given)
    history = read_history(args, given)
    note(*find_outliers(history.dates, history.prices))
    stated = [name for name in FITTED if name in given.values]
    if args.reverting and given.values.get("mu"):
        raise ValueError(
            "--reverting fits the price's trend with mu = 0. Give --mu 0, or take mu out "
            "of the item."
        )
    if stated:
        note(f"Kept as stated, and not fitted: {', '.join(stated)}.")

    # A service level becomes a shortage cost at the start, from what was known by then.
    known = history.dates <= first_day(history.dates, args.start)
    first = estimate(PriceHistory(history.dates[known], history.prices[known]))
    given.values["y_bar"] = first.y_bar
    given.price_the_holding()
    given.values = per_time(given.values, 1 / years_in(given))
    given.texts["time_unit"] = "year"
    given.offer({"mu": 0.0, "sigma": first.sigma}, "history")
    result = backtest(
        given.params(args),
        history,
        reverting=args.reverting or None,
        keep=stated,
        current_rule=rule,
        resolution=model_options(args)["resolution"],
        **{
            name: getattr(args, name) for name in ("start", "refit", "window", "month_ends", "seed")
        },
    )
    note(*result.warnings)
    if args.json:
        print_json(result.as_json())
    else:
        print_sections(map(str, result.sections(given.labels)))
    if args.plot:
        from sensitivity.plots import plot_savings

        with picture(args.plot, panels=2) as axes:
            result.plot(axes[0])
            plot_savings(result, axes[1])
