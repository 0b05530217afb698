"""Values that can hardly be meant. They are used as given, with a warning."""

from collections.abc import Mapping

from sensitivity._common.figures import Labels, figure

# A year's discount rate, drift, volatility and holding cost as shares, and a lead time in years.
_MOST = {"alpha": 0.5, "mu": 2.0, "sigma": 3.0, "holding_cost": 3.0, "lead_time": 2.0}
_RATES = {"alpha": ("A discount rate", 1), "mu": ("A drift", 1), "sigma": ("A volatility", 0.5)}


def doubts(values: Mapping[str, float], labels: Labels) -> dict[str, str]:
    """Return a warning for each such field. Without a unit of time, it is taken for a year."""
    years, found = labels.years or 1.0, {}
    span = "a year" if labels.years else labels.per_time
    for name, (subject, power) in _RATES.items():
        if abs(yearly := values.get(name, 0.0) / years**power) > _MOST[name]:
            remedy = (
                f'write "{values[name]:g}%"' if abs(values[name]) >= 1 else "check the time_unit"
            )
            found[name] = (
                f"{subject} of {figure(100 * yearly)}% {span} can hardly be meant. If it is not, "
                f"{remedy}."
            )
    price, holding = values.get("y_bar", 0.0), values.get("holding_cost", 0.0) / years
    if holding > _MOST["holding_cost"] * price > 0:
        found["holding_cost"] = (
            f"A holding cost of {figure(holding / price, digits=2)} times the price {span} can "
            'hardly be meant. Write a share of the price as "12%".'
        )
    lead = values.get("lead_time", 0.0)
    # Without a unit of time, only the discount over the lead time tells how long that is.
    if lead * years > _MOST["lead_time"] and (
        labels.years or lead * values.get("alpha", 0.0) > 0.15
    ):
        length = f"{figure(lead * years)} {'years' if labels.years else 'units of time'}"
        found["lead_time"] = (
            f'A lead time of {length} can hardly be meant. Give its unit, as in "{lead:g} days".'
        )
    return found
