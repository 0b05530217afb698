"""The command that turns ranges on the command line into Sobol indices."""

import argparse

from sensitivity.cli.console import check_picture, picture
from sensitivity.cli.inputs import Given, gather_or_example, model_options
from sensitivity.cli.options import flag
from sensitivity.studies.api import study
from spotinv_jax.fields import field_names


def _parse_range(name: str, text: str, given: Given) -> tuple[float, float]:
    if text.count(":") != 1:
        raise ValueError(
            f"Cannot read {flag(name)} {text}. Write a range as LOW:HIGH, as in 0:0.02."
        )
    low, high = (given.number(name, end) for end in text.split(":"))
    return low, high


def run(args: argparse.Namespace) -> None:
    """Say which of the ranges matter."""
    check_picture(args.plot)
    texts = {name: text for name, text in args.fields.items() if ":" in text}
    if not field_names(texts):
        raise ValueError("A study needs a range, such as --mu=-0.02:0.06.")
    given = gather_or_example(args, args.file, skip=texts)
    ranges = {name: _parse_range(name, text, given) for name, text in texts.items()}
    params = given.params(args, **{name: sum(ends) / 2 for name, ends in ranges.items()})
    options = {name: getattr(args, name) for name in ("seed", "tolerance", "max_solves")}
    result = study(params, **model_options(args, given), **options, **ranges)  # type: ignore[arg-type]
    print(result.to_json() if args.json else result)
    if args.plot:
        with picture(args.plot, panels=3) as axes:
            for output, ax in zip(("s", "S", "cost"), axes, strict=True):
                result.plot(output, ax)
