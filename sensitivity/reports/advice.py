"""What bears on a decision, in words."""

import math
from typing import Any, NamedTuple

import numpy as np

from sensitivity._common.figures import Labels, figure, percent
from sensitivity.decisions.calendars import Quoted
from sensitivity.decisions.fixed_policies import RuleCosts
from sensitivity.decisions.mistakes import WRONG_BY, WhatIf, scaled
from sensitivity.decisions.uncertainty import End, Uncertainty
from sensitivity.derivatives import Gradients
from spotinv_jax import Params, Status
from spotinv_jax._core.display import Section
from spotinv_jax.extend import highest_level
from spotinv_jax.fields import INPUTS

_DRIVERS = 3
_MORE = 0.1
# A saving below this share of the whole cost is called small.
_SMALL = 0.005
_FLAT = 0.005  # a curve that moves less than this is flat


def effects(result: Gradients) -> dict[str, dict[str, float]]:
    """Return how far 10% more of each input moves S and s, largest first, without the noise."""
    fields = result.params.given()
    found = {}
    for name in result.wrt:
        moved = scaled(name, fields[name], 1 + _MORE)
        moves = {level: (moved - fields[name]) * result.jacobian[level][name] for level in "Ss"}
        if fields[name] and result.solution.ok:  # no level moves above the store's limit
            more = result.params.replace(**{name: moved})
            growth = (
                highest_level(more) - highest_level(result.params)
                if more.capacity is not None
                else 0
            )
            top = max(highest_level(result.params), result.solution.S) + growth
            moves = {x: min(move, top - getattr(result.solution, x)) for x, move in moves.items()}
        noise = 1e-3 * result.solution.order_quantity
        if any(abs(move) > noise for move in moves.values()):
            found[name] = {level: move * (abs(move) > noise) for level, move in moves.items()}
    return dict(sorted(found.items(), key=lambda entry: -max(map(abs, entry[1].values()))))


def drivers(result: Gradients, labels: Labels, what_if: WhatIf | None = None) -> Section:
    """Return the inputs that move the decision most, and what is at stake in them if known."""
    lines = []
    for name, moves in list(effects(result).items())[:_DRIVERS]:
        parts = [
            f"{'raises' if move > 0 else 'lowers'} {level} by "
            f"{labels.quantity(abs(move), digits=2)}"
            for level, move in moves.items()
            if move
        ]
        change = f"10% more {INPUTS[name].label}"
        if name == "service_level":
            level = result.params.service_level
            lower = scaled(name, level, 1 + _MORE)
            change = f"A service level of {percent(lower, 4)}, in place of {percent(level, 4)},"
        lines.append(f"{change} {' and '.join(parts)}.")
    if what_if is None:
        return Section("What matters most", lines)
    rows = [
        [
            INPUTS[name].label,
            labels.field(name, stake.value),
            "never"
            if math.isnan(stake.break_even)
            else labels.field(name, float(f"{stake.break_even:.3g}")),
            "-" if math.isnan(stake.regret) else labels.money(stake.regret, digits=2),
        ]
        for name, stake in what_if.stakes.items()
    ]
    wrong = f"{percent(WRONG_BY)} wrong costs, {labels.per_time}"
    notes = [
        "Each input changes alone. The decision flips where waiting turns to ordering, or back. "
        "The cost is that of acting on the wrong value from now on, in the worse direction."
    ]
    if "service_level" in what_if.stakes:
        notes.append("For the service level, it is the share that is not met that is wrong.")
    far = [INPUTS[name].label for name, x in what_if.stakes.items() if x.mostly_ceiling]
    if far:
        notes.append(
            f"For the {' and the '.join(far)}, most of that cost comes from a wrong price ceiling, "
            "which may be years away."
        )
    return Section("What matters most", lines, ("input", "now", "flips at", wrong), rows, notes)


def _outcome(end: End, labels: Labels) -> str:
    if end.status is Status.INVALID:
        return "buy ahead without limit"
    if math.isnan(end.order):
        return "not solved"
    return f"order {labels.quantity(end.order)}" if end.order else "wait"


class Drift(NamedTuple):
    """A drift from history that was set aside, its standard error, and the advice that it gives."""

    error: float
    alternative: End

    def as_json(self) -> dict[str, Any]:
        """Return it as data."""
        other = self.alternative._asdict() | {"status": self.alternative.status.name}
        return {
            "used": 0.0,
            "history": other.pop("value"),
            "error": self.error,
            "alternative": other,
        }


def cautions(spread: Uncertainty | None, drift: Drift | None, labels: Labels) -> list[str]:
    """Return a warning for each estimate within whose interval the decision changes."""
    lines = []
    if drift:
        lines.append(
            "This is decided with no drift. The history's is "
            f"{percent(drift.alternative.value, 2)} "
            f"± {percent(drift.error, 2)} {labels.per_time}, which is too uncertain to act on. "
            f"With it, the advice would be: {_outcome(drift.alternative, labels)} (--drift "
            "history). "
            "A forward curve is a better guide."
        )
    for name, (low, high) in (spread.decisive() if spread else {}).items():
        assert spread is not None
        if drift and name == "mu":
            continue
        value = spread.result.params.given()[name]
        at_low, at_high = (_outcome(x, labels) for x in (low, high))
        about = (
            f"The {INPUTS[name].label} is estimated at {labels.field(name, float(f'{value:.3g}'))}"
        )
        if name == "mu":
            about += (
                f" ± {percent(spread.errors[name], 2)}, against a discount rate of "
                f"{percent(spread.result.params.alpha)}"
            )
        ends = [Labels().field(name, float(f"{end.value:.2g}")) for end in (low, high)]
        line = (
            f"Caution: this decision rests on noise. {about}. At the ends of its 95% interval, "
            f"the advice is: {at_low} (at {ends[0]}), or {at_high} (at {ends[1]})."
        )
        lines.append(f"{line} State mu, or give a forward curve." if name == "mu" else line)
    return lines


def certainty(spread: Uncertainty | None, labels: Labels) -> Section:
    """Return the policy at the ends of each estimate's interval, where that differs."""
    if spread is None:
        return Section("")
    rows = [
        [
            f"{INPUTS[name].label} of {Labels().field(name, float(f'{end.value:.3g}'))}",
            _outcome(end, labels),
            *(figure(x, digits=3).replace("n/a", "-") for x in (end.s, end.S)),
        ]
        for name, ends in spread.ends.items()
        if spread.moves_policy(name)
        for end in ends
    ]
    steady = [INPUTS[name].label for name in spread.ends if name not in spread.decisive()]
    lines = [f"The decision holds across the 95% interval of the {label}." for label in steady]
    header = ("with a", "today", "s", "S") if rows else ()
    return Section("How sure it is", lines, header, rows, spread.flags, left=2)


def rule_costs(costs: RuleCosts | None, labels: Labels) -> Section:
    """Return what the present rule and the textbook's cost above the best policy."""
    if costs is None:
        return Section("")
    title = "Your rule against the best policy"
    excess = costs.excess["current"]

    def amount(value: float) -> str:
        if value == math.inf:
            return "no limit"
        small = value <= costs.error
        return (
            f"under {labels.money(costs.error, digits=1)}"
            if small
            else labels.money(value, costs.error, 3)
        )

    rows = [
        [name, figure(s), figure(S), percent(costs.fill_rate[name]), amount(costs.excess[name])]
        for name, (s, S) in costs.rules.items()
    ]
    header = "rule", "s", "S", "service", f"extra cost {labels.per_time}"
    notes = ["The textbook rule is the economic order quantity plus a safety stock."]
    if excess == math.inf:
        line = (
            "At a drift above the discount rate, a rule that buys at any price has no finite "
            "cost. To compare rules, state a lower mu, or use spotinv backtest."
        )
        return Section(title, [line], header, rows, notes)
    lines = [f"Your rule costs {amount(excess)} {labels.per_time} more than the best policy."]
    rest = excess
    if costs.waiting > max(excess / 10, costs.error):
        rest = excess - costs.waiting
        lines.append(
            f"{amount(costs.waiting)} of that is for buying even above the price ceiling, which "
            f"may be years away. The rest is {amount(rest)}."
        )
    if rest < _SMALL * costs.spend:
        share = percent(max(rest, costs.error) / costs.spend, 1)
        lines.append(f"That saving is small: at most about {share} of the whole cost.")
    return Section(title, lines, header, rows, notes)


def why(params: Params, quoted: Quoted, labels: Labels) -> str:
    """Say whether the curve rewards buying ahead or running lean, from today's price."""
    rise = quoted.prices / params.y_bar - 1
    carrying = (params.holding_cost / params.y_bar + params.alpha) * quoted.maturities

    def about(i: np.intp) -> str:
        change = f"{percent(abs(rise[i]), 2)} {'dearer' if rise[i] > 0 else 'cheaper'}"
        return (
            f"{quoted.names[i]}, {labels.duration(quoted.maturities[i])} away, is {change} than "
            "today"
        )

    best = (rise - carrying).argmax()
    lowest = (rise / quoted.maturities).argmin()
    if rise[best] > carrying[best]:
        return (
            f"{about(best)}, and carrying stock until then costs {percent(carrying[best], 2)}. "
            "So it pays to buy ahead, at the cheapest time before then."
        )
    if rise[lowest] < -_FLAT:
        return f"{about(lowest)}. So it pays to run lean, and to buy later."
    if np.abs(rise).max() <= _FLAT:
        return "The curve is flat, so it gives no reason to buy ahead or to run lean."
    top = rise.argmax()
    return (
        f"{about(top)}, but carrying stock until then costs {percent(carrying[top], 2)}. So it "
        "does not pay to buy ahead."
    )
