"""Where the classes that stored pickles name have moved to.

A pickle names each class by its module. So every module that has held a released class, and is
gone, has a stand-in that looks the class up in its new home.
"""

import functools
import importlib
import sys
import types

MODULES = {
    "calibration.order_log": "calibration.orders",
    "estimation": "fits.prices",
    "estimation.demand": "fits.demand",
    "estimation.prices": "fits.prices",
    "files.history.slips": "files.history.outliers",
    "files.items.listing": "cases.listing",
    "market": "backtests",
    "market.forward": "fits.forward",
    "market.outcome": "backtests.result",
    "market.significance": "backtests.result",
    "ordering.result": "ordering.choice",
    "sweeps.result": "sweeps",
}
CLASSES = {"Slip": "Outlier"}


def answer_to_old_names() -> None:
    """Put the stand-ins among the imported modules. Nothing is imported until a pickle asks."""
    for old, new in MODULES.items():
        stand_in = types.ModuleType(f"sensitivity.{old}")
        vars(stand_in)["__getattr__"] = functools.partial(_find, f"sensitivity.{new}")
        sys.modules[stand_in.__name__] = stand_in


def _find(module: str, name: str) -> type:
    # Tools ask every imported module for names such as __file__, which must not import anything.
    if not name[0].isupper():
        raise AttributeError(name)
    return getattr(importlib.import_module(module), CLASSES.get(name, name))
