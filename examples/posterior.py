"""The posterior of a buyer's volatility and cost per order, by NUTS through an emulator.

It needs BlackJAX: ``pip install blackjax``.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

from sensitivity import Emulator, emulate
from spotinv_jax import PAPER_EXAMPLE, solve

PRICES = np.linspace(2, 3.5, 12)
RANGES = {"sigma": (0.06, 0.16), "fixed_cost": (0.05, 0.3)}
NOISE = 0.003


def observe(seed: int = 0) -> np.ndarray:
    """Return the paper's buyer's s and S at each price, seen with noise."""
    truth = solve(PAPER_EXAMPLE.replace(y_bar=PRICES))
    return np.random.default_rng(seed).normal([truth.s, truth.S], NOISE)


def sample(emulator: Emulator, seen: np.ndarray, draws: int = 1000) -> dict[str, np.ndarray]:
    """Draw from the posterior, under priors that are uniform on the ranges."""
    low, high = np.transpose(list(RANGES.values()))

    def fields(z: jax.Array) -> dict[str, jax.Array]:
        return dict(zip(RANGES, (low + (high - low) * jax.nn.sigmoid(z)).T, strict=True))

    def log_density(z: jax.Array) -> jax.Array:
        policy = solve(PAPER_EXAMPLE.replace(y_bar=PRICES, **fields(z)), emulator)
        misfit = (jnp.stack([policy.s, policy.S]) - seen) / NOISE
        return jnp.sum(jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)) - jnp.sum(misfit**2) / 2

    with jax.enable_x64(True):
        warm_key, key = jax.random.split(jax.random.key(0))
        warm_up = blackjax.window_adaptation(blackjax.nuts, log_density)
        (state, tuned), _ = warm_up.run(warm_key, jnp.zeros(len(RANGES)), num_steps=300)
        _, (states, _) = blackjax.util.run_inference_algorithm(
            key, blackjax.nuts(log_density, **tuned), draws, initial_state=state
        )
        return jax.tree.map(np.asarray, fields(states.position))


if __name__ == "__main__":
    emulator = emulate(PAPER_EXAMPLE, y_bar=(2, 3.5), **RANGES)
    for name, draws in sample(emulator, observe()).items():
        true = getattr(PAPER_EXAMPLE, name)
        print(f"{name}: {draws.mean():.4f} ± {draws.std():.4f}, and truly {true}")
