"""What to beware of in a solve that succeeded."""

from sensitivity._common.figures import Labels, percent
from spotinv_jax import Calendar, Params, Plan
from spotinv_jax.extend import Model, Results

# An error in s or S of more than this share of the order makes the choice close.
ROUGH = 0.1


def cautions(
    params: Params, model: Model, found: Results, labels: Labels | None = None
) -> list[str]:
    """Return the model's warnings about one item, and say if the choice of order is close."""
    labels, lines = labels or Labels(), model.cautions(params)
    error, order = max(found.value_error[:2]), found.value[2]
    if error > ROUGH * order:
        share = percent(error / order, 2) + " of the order" if error < order else "the whole order"
        lines.append(
            f"The choice is close: the best order is about to jump, or is finer than the grid, "
            f"so s and S may be off by {labels.quantity(error, digits=2)} ({share}). Either way "
            "costs about the same. A higher resolution may settle it."
        )
    if not isinstance(model, Calendar):
        return lines
    plan = Plan.of(params, model, found)
    lines += plan.cautions()
    if plan.ok and plan.close_call:
        lines.append(
            f"The choice is close: ordering up to {labels.quantity(plan.rival_level)} costs only "
            f"{labels.money(plan.rival_excess, digits=2)} more, so a small change would make the "
            "order jump there. The gradients of s and S hold only until it does."
        )
    return lines
