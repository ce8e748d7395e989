"""A river reach of 60 km, reduced by both methods (Arif et al., 2019)."""

import jax
import numpy as np

import jredkf as jk

ORDERS = (6, 9, 15, 18, 24, 27)


def matrices() -> tuple[np.ndarray, np.ndarray]:
    """Levels and velocities alternate along the reach. The input is the upstream level."""
    dx, dt, depth, gravity, friction = 60_000 / 14, 360, 10, 9.8, 2e-4
    L = np.zeros((30, 30))
    for i in range(1, 29):
        wave, loss = (gravity / dx, friction) if i % 2 else (depth / dx, 0)
        L[i, i - 1 : i + 2] = wave, -loss, -wave
    implicit, explicit = np.eye(30) - dt * L / 2, np.eye(30) + dt * L / 2
    explicit[0, 0] = explicit[29, 29] = 0
    return np.linalg.solve(implicit, explicit), np.linalg.solve(implicit, np.eye(30, 1))


def model() -> jk.StateSpace:
    """The output is the level at mid-channel."""
    return jk.StateSpace(*matrices(), np.eye(30)[14], dt=360)


def errors(method: str) -> np.ndarray:
    """The H-infinity error at each order."""
    river = model()
    sweep = jk.reduction_sweep(river, ORDERS, method=method)
    return np.asarray(jax.vmap(lambda small: jk.hinf_norm(river - small))(sweep.model))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("minimal order", jk.properties(model()).minimal_order)
    least = np.asarray(jk.hankel_singular_values(model()))[list(ORDERS)]
    print("order         spa  truncation  least possible")
    for row in zip(ORDERS, errors("spa"), errors("truncation"), least, strict=True):
        print("{:5} {:11.4g} {:11.4g} {:15.4g}".format(*row))
