"""Follow a tank's heat loss as its insulation gets wet, by making the loss rate a state."""

import jax
import jax.numpy as jnp
import numpy as np

import jredkf as jk

STEPS = 3000


def dynamics(x: jax.Array, u: jax.Array, w: jax.Array) -> jax.Array:
    """The rate drifts by a share of itself, so its noise enters through the dynamics."""
    temperature, rate = x
    return jnp.array([temperature - rate * temperature + u[0] + w[0], rate * jnp.exp(w[1])])


def sensors(x: jax.Array, u: jax.Array) -> jax.Array:
    return x[:1]


def run() -> tuple[np.ndarray, jk.FilterResult]:
    """The true rate, and the filter's result."""
    rng, heater = np.random.default_rng(0), 1 + np.sign(np.sin(np.arange(STEPS) / 60))
    rate = 0.02 * np.exp(np.cumsum(0.01 * rng.normal(size=STEPS)))
    temperature = np.zeros(STEPS)
    for k in range(STEPS - 1):
        temperature[k + 1] = (1 - rate[k]) * temperature[k] + heater[k] + 0.05 * rng.normal()
    y = temperature + 0.5 * rng.normal(size=STEPS)
    y[1000:1100] = np.nan
    tank = jk.NonlinearModel(
        dynamics, sensors, Q=[0.05**2, 0.01**2], R=0.5**2, x0=[0, 0.03], P0=[1, 1e-4]
    )
    return rate, jk.extended_kalman_filter(tank, y, heater)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rate, found = run()
    print(" step  true rate  estimate")
    for k in range(200, STEPS, 400):
        print(f"{k:5} {rate[k]:10.4f} {found.mean[k, 1]:9.4f} ± {2 * found.var[k, 1] ** 0.5:.4f}")
