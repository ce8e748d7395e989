"""Estimate the matrix E in y = E u + v recursively, while E follows a random walk.

The state is E, row by row. The known input goes into a sensor matrix that varies with time.
"""

import jax
import numpy as np

import jredkf as jk

STEPS, OUTPUTS, INPUTS = 2000, 2, 3


def run() -> tuple[np.ndarray, jk.FilterResult]:
    """The true entries of E, and the filter's result."""
    u = np.random.default_rng(0).normal(size=(STEPS, 1, INPUTS))
    C = np.kron(np.eye(OUTPUTS), u)
    walk = jk.StateSpace(np.eye(OUTPUTS * INPUTS), None, C[0], Q=1e-4, R=0.01, P0=1)
    model = jk.TimeVarying(walk, C=C)
    entries, y = jk.simulate(jax.random.key(0), model, STEPS)
    return np.asarray(entries), jk.kalman_filter(model, y)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    entries, found = run()
    for name, values in [("E", entries), ("estimate", found.mean), ("deviation", found.var**0.5)]:
        print(name, "at the last step", np.round(values[-1], 3).reshape(OUTPUTS, INPUTS), sep="\n")
