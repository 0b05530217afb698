"""Decisions, gradients, sweeps, studies, calibration and market fits for `spotinv_jax`.

Names are imported on first use, so that ``spotinv --help`` need not wait for JAX.
"""

from typing import TYPE_CHECKING, Any

from spotinv_jax import __version__ as __version__
from spotinv_jax._core import lazy

if TYPE_CHECKING:
    from sensitivity import plots
    from sensitivity.cache import disable_cache, enable_cache
    from sensitivity.calibration.api import calibrate
    from sensitivity.calibration.orders import OrderFit, calibrate_orders
    from sensitivity.calibration.result import Calibration
    from sensitivity.checking import check_gradients
    from sensitivity.decisions.decision import Decision, decide
    from sensitivity.decisions.flipping import break_even
    from sensitivity.decisions.mistakes import regret
    from sensitivity.decisions.service import with_service_level
    from sensitivity.derivatives import Gradients, gradients, hessian
    from sensitivity.estimation.demand import DemandEstimate, estimate_demand
    from sensitivity.estimation.prices import Estimate, estimate
    from sensitivity.files.curves.reading import Curves, read_curves
    from sensitivity.files.items.listing import ItemList, read_items
    from sensitivity.files.prices import PriceHistory, read_prices
    from sensitivity.files.reading import Reading
    from sensitivity.files.usage.reading import Usage, read_usage
    from sensitivity.market.backtesting import backtest
    from sensitivity.market.forward import ForwardFit, fit_forward_curve
    from sensitivity.market.outcome import Backtest
    from sensitivity.ordering.api import order_list
    from sensitivity.ordering.result import OrderList
    from sensitivity.studies.api import study
    from sensitivity.studies.emulation import emulate
    from sensitivity.studies.emulator import Emulator
    from sensitivity.studies.result import Study
    from sensitivity.sweeps.api import batch, sweep
    from sensitivity.sweeps.result import Sweep

__all__ = [
    "Backtest",
    "Calibration",
    "Curves",
    "Decision",
    "DemandEstimate",
    "Emulator",
    "Estimate",
    "ForwardFit",
    "Gradients",
    "ItemList",
    "OrderFit",
    "OrderList",
    "PriceHistory",
    "Reading",
    "Study",
    "Sweep",
    "Usage",
    "backtest",
    "batch",
    "break_even",
    "calibrate",
    "calibrate_orders",
    "check_gradients",
    "decide",
    "disable_cache",
    "emulate",
    "enable_cache",
    "estimate",
    "estimate_demand",
    "fit_forward_curve",
    "gradients",
    "hessian",
    "order_list",
    "plots",
    "read_curves",
    "read_items",
    "read_prices",
    "read_usage",
    "regret",
    "study",
    "sweep",
    "with_service_level",
]

_HOMES = {
    "cache": ("disable_cache", "enable_cache"),
    "calibration.api": ("calibrate",),
    "calibration.result": ("Calibration",),
    "calibration.orders": ("OrderFit", "calibrate_orders"),
    "decisions.flipping": ("break_even",),
    "decisions.mistakes": ("regret",),
    "ordering.api": ("order_list",),
    "ordering.result": ("OrderList",),
    "studies.emulation": ("emulate",),
    "studies.emulator": ("Emulator",),
    "checking": ("check_gradients",),
    "derivatives": ("Gradients", "gradients", "hessian"),
    "estimation.prices": ("Estimate", "estimate"),
    "estimation.demand": ("DemandEstimate", "estimate_demand"),
    "files.curves.reading": ("Curves", "read_curves"),
    "files.usage.reading": ("Usage", "read_usage"),
    "files.items.listing": ("ItemList", "read_items"),
    "files.reading": ("Reading",),
    "files.prices": ("PriceHistory", "read_prices"),
    "decisions.decision": ("Decision", "decide"),
    "decisions.service": ("with_service_level",),
    "market.backtesting": ("backtest",),
    "market.forward": ("ForwardFit", "fit_forward_curve"),
    "market.outcome": ("Backtest",),
    "studies.api": ("study",),
    "studies.result": ("Study",),
    "sweeps.api": ("batch", "sweep"),
    "sweeps.result": ("Sweep",),
}
__getattr__, __dir__ = lazy.exports(__name__, __all__, _HOMES)


def _on_first_program(*arguments: Any) -> Any:
    """Set up the cache only when it is needed, since that imports JAX."""
    from sensitivity.cache import use_default_cache

    use_default_cache()
    return lazy.store and lazy.store(*arguments)


lazy.keep_programs_in(lazy.store or _on_first_program)
