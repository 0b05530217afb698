"""What a tool that is built on the engines needs, beyond the public names.

`sensitivity` takes this package's inner workings from here alone. Unlike the public names,
these may change between releases.
"""

from spotinv_jax._core.compiling import compiled
from spotinv_jax._core.domain import HALF_A_REVERSION, Constraint, make_safe, own_constraints
from spotinv_jax._core.problem import (
    DEFAULT_RESOLUTION,
    Problem,
    check_memory,
    check_resolution,
    pose,
    priced,
    solve_vectors,
)
from spotinv_jax._core.programs import (
    DIRECTIONS_PER_PASS,
    rows_first,
    solve_alone,
    solve_block,
    solve_many,
)
from spotinv_jax._core.rows import Results
from spotinv_jax._core.service import unreachable
from spotinv_jax._numerics.bracketing import first_root
from spotinv_jax._simulation.dated import PlanPaths, follow_plan
from spotinv_jax.curves import ceiling_of, whole_curve
from spotinv_jax.fixed_policy import check_fits_store, highest_level, waiting_value
from spotinv_jax.model import (
    Engine,
    Evaluation,
    Model,
    Search,
    Values,
    refuse_others,
    typical_sizes,
)
from spotinv_jax.models import MODELS, get_model
from spotinv_jax.models.dated.hermite import motion
from spotinv_jax.models.dated.supply import Breaks, trucks
from spotinv_jax.models.dated.theta import Terms
from spotinv_jax.models.dated.valuing import Orders, excess_of, totals_between
from spotinv_jax.params import Numeric
from spotinv_jax.precision import (
    as_float64,
    float64_params,
    in_float64,
    is_traced,
    with_own_settings,
)
from spotinv_jax.processes import Demand, Price
from spotinv_jax.trigger import search_trigger
from spotinv_jax.valuation import costs_of_curves, costs_of_plans

__all__ = [
    "DEFAULT_RESOLUTION",
    "DIRECTIONS_PER_PASS",
    "HALF_A_REVERSION",
    "MODELS",
    "Breaks",
    "Constraint",
    "Demand",
    "Engine",
    "Evaluation",
    "Model",
    "Numeric",
    "Orders",
    "PlanPaths",
    "Price",
    "Problem",
    "Results",
    "Search",
    "Terms",
    "Values",
    "as_float64",
    "ceiling_of",
    "check_fits_store",
    "check_memory",
    "check_resolution",
    "compiled",
    "costs_of_curves",
    "costs_of_plans",
    "excess_of",
    "first_root",
    "float64_params",
    "follow_plan",
    "get_model",
    "highest_level",
    "in_float64",
    "is_traced",
    "make_safe",
    "motion",
    "own_constraints",
    "pose",
    "priced",
    "refuse_others",
    "rows_first",
    "search_trigger",
    "solve_alone",
    "solve_block",
    "solve_many",
    "solve_vectors",
    "totals_between",
    "trucks",
    "typical_sizes",
    "unreachable",
    "waiting_value",
    "whole_curve",
    "with_own_settings",
]
