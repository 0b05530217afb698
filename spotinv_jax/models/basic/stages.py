"""Solving the stages of a march in turn: one linear system, triangular in the stages.

It is written for speed on a CPU. Under `vmap` every batch goes behind the node axis, so
that each step of the elimination is one vector operation, and a stage's force is built
inside the loop, where it stays in the cache.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from spotinv_jax._core.kernels import as_one_kernel
from spotinv_jax._numerics.tridiagonal import Tridiagonal, following, previous, solve_tridiagonal
from spotinv_jax.params import Numeric
from spotinv_jax.precision import with_own_settings

# A stage starts from the last stage plus this multiple of the last change.
STAGE_LEAD = np.array([0.0, math.sqrt(2)])

Term = tuple[Numeric, Numeric]
"""A part of the force, as a product. Arrays are [stage, node], or of length 1 along either."""


class _Stages(NamedTuple):
    matrices: Tridiagonal
    terms: tuple[Term, ...]


def _solve_stage(
    stages: _Stages,
    k: Int[Array, ""],
    before: Float[Array, " node *batch"],
    last: Float[Array, " node *batch"],
) -> Float[Array, " node *batch"]:
    """Solve matrix × h = last + lead × (last - before) + force, for stage `k`."""
    matrix, terms = jax.tree.map(
        lambda x: x[0] if len(x) == 1 else lax.dynamic_index_in_dim(x, k, 0, False), stages
    )
    start = last + STAGE_LEAD[1] * (k % 2) * (last - before)
    return solve_tridiagonal(matrix, sum((a * b for a, b in terms), start))


def _shape(stages: _Stages) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(stages)))


@as_one_kernel
def _keep_stages(stages: _Stages) -> Float[Array, "stage node *batch"]:
    def advance(recent: tuple, k: Int[Numeric, ""]) -> tuple[tuple, Float[Array, " node *batch"]]:
        new = _solve_stage(stages, k, *recent)
        return (recent[1], new), new

    count, *shape = _shape(stages)
    return lax.scan(advance, (jnp.zeros(shape), jnp.zeros(shape)), np.arange(count))[1]


@custom_vmap
def _solve_stages(stages: _Stages) -> Float[Array, "stage node *batch"]:
    return _keep_stages(stages, _shape(stages)[0])


@_solve_stages.def_vmap
@with_own_settings
def _solve_batch(
    size: int, batched: list, stages: _Stages
) -> tuple[Float[Array, "row stage node *batch"], bool]:
    return jnp.moveaxis(_solve_stages(_behind_nodes(batched[0], stages)), 2, 0), True


def _behind_nodes(batched: _Stages, stages: _Stages) -> _Stages:
    """Make the batch the third axis, of length 1 in the arrays that have none."""
    stages = jax.tree.map(
        lambda x, has: jnp.moveaxis(x, 0, 2) if has else jnp.expand_dims(x, 2), stages, batched
    )
    return stages._replace(matrices=Tridiagonal(*jnp.broadcast_arrays(*stages.matrices)))


@jax.custom_jvp
def solve_stages(
    matrices: Tridiagonal, terms: tuple[Term, ...]
) -> Float[Array, "stage node *batch"]:
    """Return h at every stage, from h = 0. It has forward derivatives of any order."""
    return _solve_stages(_Stages(matrices, terms))


@solve_stages.defjvp
@with_own_settings
def _solve_stages_jvp(
    primals: tuple, tangents: tuple
) -> tuple[Float[Array, "stage node *batch"], Float[Array, "stage node *batch"]]:
    (matrices, terms), (d_matrices, d_terms) = primals, tangents
    h = solve_stages(matrices, terms)
    forces = [*zip((-previous(h, 1), -h, -following(h, 1)), d_matrices, strict=True)]
    for (a, b), (da, db) in zip(terms, d_terms, strict=True):
        forces += [(a, db), (b, da)]
    return h, solve_stages(matrices, tuple(forces))


@as_one_kernel
def _sum_stages(
    problem: tuple[_Stages, Float[Array, "stage below *batch"]],
) -> Float[Array, " below *batch"]:
    stages, weight = problem
    (count, *shape), kept = _shape(stages), weight.shape[1]

    def advance(carry: tuple, now: tuple) -> tuple[tuple, None]:
        (before, last, total), (k, weight) = carry, now
        new = _solve_stage(stages, k, before, last)
        return (last, new, total + weight * new[-kept:]), None

    first = jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((kept, *shape[1:]))
    # Unrolled twice, the two latest stages swap places without being copied.
    return lax.scan(advance, first, (np.arange(count), weight), unroll=2)[0][-1]


@custom_vmap
def _solve_and_sum(
    stages: _Stages, weight: Float[Array, "stage below *batch"]
) -> Float[Array, " below *batch"]:
    return _sum_stages((stages, weight), len(weight))


@_solve_and_sum.def_vmap
@with_own_settings
def _sum_batch(
    size: int, batched: list, stages: _Stages, weight: Float[Array, "*row_and_weight"]
) -> tuple[Float[Array, "row below *batch"], bool]:
    weight = jnp.moveaxis(weight if batched[1] else lax.broadcast(weight, [size]), 0, 2)
    return jnp.moveaxis(_solve_and_sum(_behind_nodes(batched[0], stages), weight), 1, 0), True


def weighted_sum(
    matrices: Tridiagonal, terms: tuple[Term, ...], weight: Float[Array, "stage below *batch"]
) -> Float[Array, " below *batch"]:
    """Return Σ weight × h over the stages, for the last nodes, without keeping the stages."""
    return _solve_and_sum(_Stages(matrices, terms), weight)
