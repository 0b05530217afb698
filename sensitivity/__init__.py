"""Gradients, sweeps, calibration and price estimation for `spotinv_jax`.

Names are imported on first use, so that ``spotinv --help`` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sensitivity import plots
    from sensitivity.calibration.api import calibrate
    from sensitivity.calibration.result import Calibration
    from sensitivity.derivatives import Gradients, gradients, hessian
    from sensitivity.estimation import Estimate, estimate
    from sensitivity.files.prices import PriceHistory, read_prices
    from sensitivity.sweeps.api import batch, sweep
    from sensitivity.sweeps.result import Sweep

__all__ = [
    "Calibration",
    "Estimate",
    "Gradients",
    "PriceHistory",
    "Sweep",
    "batch",
    "calibrate",
    "estimate",
    "gradients",
    "hessian",
    "plots",
    "read_prices",
    "sweep",
]

_MODULES = {
    "calibration.api": ("calibrate",),
    "calibration.result": ("Calibration",),
    "derivatives": ("Gradients", "gradients", "hessian"),
    "estimation": ("Estimate", "estimate"),
    "files.prices": ("PriceHistory", "read_prices"),
    "sweeps.api": ("batch", "sweep"),
    "sweeps.result": ("Sweep",),
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("sensitivity.plots")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"sensitivity.{module}"), name)
    raise AttributeError(f"module 'sensitivity' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
