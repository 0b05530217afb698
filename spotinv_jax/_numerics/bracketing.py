"""Finding where a costly function of one number first reaches zero, for many rows at once.

It tries some candidates in turn, then closes in by the Illinois method. The same steps
run in NumPy for concrete rows, so that nothing more is compiled, and in JAX under a trace.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from spotinv_jax.params import Numeric
from spotinv_jax.precision import is_traced

_MAX_STEPS = 40
_TOLERANCE = 1e-5


class _State(NamedTuple):
    """The function is negative at `outside`, and not at `inside`, which is NaN until found."""

    trial: Numeric
    candidate: Numeric
    outside: Numeric
    at_outside: Numeric
    inside: Numeric
    at_inside: Numeric
    was_inside: Numeric
    active: Numeric


def first_root(
    function: Callable[[Numeric, Numeric], Numeric],
    start: Numeric,
    candidates: Numeric,
    skip: Numeric = 0,
) -> Numeric:
    """Return the root between `start` and the first candidate at which `function` is not negative.

    ``function(x, active)`` need only be right in the `active` rows. It counts as -∞ at `start`,
    and may be that elsewhere. `candidates` are [row, candidate], and the first `skip` of a row
    are passed over. A row is NaN if no candidate will do, or if the function is.
    """
    xp: Any = jnp if is_traced((start, candidates, skip)) else np
    count = candidates.shape[-1]

    def candidate(index: Numeric) -> Numeric:
        return xp.take_along_axis(candidates, xp.minimum(index, count - 1)[:, None], axis=1)[:, 0]

    def advance(s: _State) -> _State:
        value = function(s.trial, s.active)
        hit = value >= 0
        # Halving the end that stays keeps false position from creeping up on one side.
        stays = xp.where(hit == s.was_inside, 0.5, 1.0)
        outside = xp.where(hit, s.outside, s.trial)
        at_outside = xp.where(hit, stays * s.at_outside, value)
        inside = xp.where(hit, s.trial, s.inside)
        at_inside = xp.where(hit, value, stays * s.at_inside)
        known = at_outside > -np.inf
        share = xp.where(known, at_inside / (at_inside - xp.where(known, at_outside, -1.0)), 0.5)
        scanning, index = xp.isnan(inside), s.candidate + 1
        found = (xp.abs(value) < _TOLERANCE) | (xp.abs(outside - inside) < _TOLERANCE / 10)
        failed = xp.isnan(value) | (scanning & (index >= count))
        trial = xp.where(scanning, candidate(index), inside + share * (outside - inside))
        trial = xp.where(found, s.trial, xp.where(failed, np.nan, trial))
        new = _State(trial, index, outside, at_outside, inside, at_inside, hit, ~(found | failed))
        return _State(*(xp.where(s.active, a, b) for a, b in zip(new, s, strict=True)))

    index, zero = xp.zeros(start.shape, int) + skip, xp.zeros(start.shape)
    first = candidate(index)
    state = _State(
        first, index, start, zero - np.inf, zero + np.nan, zero + 1, zero > 0, first == first
    )
    if xp is jnp:
        state, _ = lax.while_loop(
            lambda carry: carry[0].active.any() & (carry[1] < _MAX_STEPS),
            lambda carry: (advance(carry[0]), carry[1] + 1),
            (state, 0),
        )
    else:
        for _ in range(_MAX_STEPS):
            if state.active.any():
                state = advance(state)
    return xp.where(state.active, np.nan, state.trial)
