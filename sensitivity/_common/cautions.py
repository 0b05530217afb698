"""What to beware of in a solve that succeeded."""

from sensitivity._common.figures import Labels, figure, percent
from spotinv_jax import Calendar, Params, Plan
from spotinv_jax.extend import Model, Results

# An error in s or S of more than this share of the order makes the choice close.
ROUGH = 0.1

WITHOUT_DRIFT = (
    "Buying ahead of the rising price meets the service level at any shortage cost, so the "
    "shortage cost is the one that meets it with mu = 0."
)


def cautions(params: Params, model: Model, found: Results) -> list[str]:
    """Return the model's warnings about one item, and its plan's."""
    of_plan = Plan.of(params, model, found).cautions() if isinstance(model, Calendar) else []
    return model.cautions(params) + of_plan


def close_choice(found: Results, labels: Labels) -> list[str]:
    """Tell a buyer if s and S are poorly determined, since other levels cost about the same."""
    error = max(found.value_error[:2])
    if not error > ROUGH * found.value[2]:
        return []
    return [
        f"The choice is close: s and S could be {labels.quantity(error, digits=2)} higher or lower "
        "at about the same cost."
    ]


def near_a_jump(params: Params, model: Model, found: Results) -> list[str]:
    """Warn that the gradients of s and S say little, if the best order is about to jump."""
    lines = []
    error = max(found.value_error[:2])
    order = found.value[2]
    if error > ROUGH * order:
        share = percent(error / order, 2) + " of the order" if error < order else "the whole order"
        lines.append(
            f"The choice is close: the best order is about to jump, or is finer than the grid, "
            f"so s and S may be off by {figure(error, digits=2)} ({share}). Either way costs about "
            "the same. A higher resolution may settle it."
        )
    if isinstance(model, Calendar) and (plan := Plan.of(params, model, found)).close_call & plan.ok:
        lines.append(
            f"The choice is close: ordering up to {figure(plan.rival_level, digits=3)} costs only "
            f"{figure(plan.rival_excess, digits=2)} more, so a small change would make the order "
            "jump there. The gradients of s and S hold only until it does."
        )
    return lines
