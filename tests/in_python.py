"""Each command as a notebook would do it, through `load`. Each returns what it would print."""

import numpy as np
import pandas as pd
import pytest
from common import as_keywords

import sensitivity
from sensitivity import decide, load


def taken(options, *names):
    return {name: options.pop(name) for name in names if name in options}


def report(paths, options):
    asked = taken(options, "wrt", "what_if", "contract_size")
    if "tolerance" in options:
        asked["tolerance"] = float(options.pop("tolerance"))
    if "current_rule" in options:
        asked["current_rule"] = [float(x) for x in options.pop("current_rule").split(",")]
    asked["held"] = {month: int(n) for month, n in options.pop("held", {}).items()}
    output = options.pop("o", "")
    cases = load(*paths, **options)
    decisions = [decide(case.params, case.model) for case in cases]
    if output.endswith(".xlsx"):
        written = pd.read_excel(output)
        for name in ("order_now", "trigger_price", "fill_rate"):
            expected = [getattr(decision, name) for decision in decisions]
            np.testing.assert_allclose(written[name], expected, rtol=1e-4)
        return ""
    result = sensitivity.report(cases, **asked)
    assert result.decision.as_json()["ladder"] == decisions[0].as_json()["ladder"]
    assert result.decision.order_now == decisions[0].order_now
    return str(result)


def orders(paths, options):
    limits = taken(options, "budget", "since")
    options.pop("o", None)
    return str(sensitivity.order_list(load(*paths, **options), **limits))


def estimate(paths, options):
    (case,) = load(prices=paths[0] if paths else None, **options)
    return str(case.demand or case.completed().evidence.fits[0])


def backtest(paths, options):
    (case,) = load(*paths, **options)
    return "\n\n".join(map(str, sensitivity.backtest(case).sections(case.labels)))


def sweep(paths, options):
    (case,) = load(*paths)
    written = pd.read_parquet(options.pop("o"))
    axes = {name: written[name].unique() for name in options}
    found = sensitivity.sweep(case.params, case.model, **axes)
    assert written["S"].to_numpy() == pytest.approx(found.S.ravel(), rel=1e-12)
    return ""


def study(paths, options):
    model = taken(options, "model")
    (case,) = load(*paths, **model)
    ranges = {name: tuple(map(float, text.split(":"))) for name, text in options.items()}
    return str(sensitivity.study(case.params, case.model, **ranges))


def calibrate(paths, options):
    *item, targets = paths
    fit = options.pop("fit", "fixed_cost,shortage_cost").split(",")
    bounds = {n: tuple(map(float, x.split(":"))) for n, x in options.pop("bound", {}).items()}
    (case,) = load(*item, targets=targets, **options)
    if "order_now" in case.targets:
        return str(sensitivity.calibrate_orders(case.params, case.targets, fit, case.model))
    return str(sensitivity.calibrate(case.params, case.targets, fit, case.model, bounds=bounds))


def read(paths, options):
    kind, file = paths
    options.pop("save", None)
    return str(load(**{"path" if kind == "items" else kind: file}, **options).readings[0])


def assert_same(words, printed):
    """Check that Python gives every line of figures that the command printed."""
    command, *rest = words
    paths, options = as_keywords(rest)
    options.pop("plot", None)
    if command == "report" and not paths:  # the comparison of the models is no case
        return
    text = globals()[command](paths, options).split()
    figures = [word for word in printed.split() if any(map(str.isdigit, word))]
    remaining = iter(text)
    assert all(figure in remaining for figure in figures), (printed, text)
