"""Gradients, sweeps, calibration and price estimation for `spotinv_jax`.

Names are imported on first use, so that ``spotinv --help`` need not wait for JAX.
"""

from typing import TYPE_CHECKING

from spotinv_jax.lazy import exports

if TYPE_CHECKING:
    from sensitivity import plots
    from sensitivity.cache import enable_cache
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
    "enable_cache",
    "estimate",
    "gradients",
    "hessian",
    "plots",
    "read_prices",
    "sweep",
]

_HOMES = {
    "cache": ("enable_cache",),
    "calibration.api": ("calibrate",),
    "calibration.result": ("Calibration",),
    "derivatives": ("Gradients", "gradients", "hessian"),
    "estimation": ("Estimate", "estimate"),
    "files.prices": ("PriceHistory", "read_prices"),
    "sweeps.api": ("batch", "sweep"),
    "sweeps.result": ("Sweep",),
}
__getattr__, __dir__ = exports(__name__, __all__, _HOMES)
