"""An unstable model with a redundant state, reduced step by step (Arif et al., 2017)."""

import jax
import numpy as np

import jredkf as jk

ORDERS = (5, 6, 7, 8)  # four unstable modes, and one to four stable ones


def model() -> jk.StateSpace:
    """A box scheme for shallow water, whose rounding gives the paper's matrices."""
    theta, a, b, c = 0.3, 1 / 30, 9.8 / 300, 0.002
    M, K = np.zeros((2, 10, 10))
    for u in (1, 3, 5, 7):
        M[u, [u, u + 2]] = 1
        K[u, u - 1 : u + 3] = -b, c, b, c
    for h in (2, 4, 6):
        M[h, [h, h + 2]] = 1
        K[h, [h + 1, h + 3]] = -a, a
    M[8, 8], K[8, 9] = 1, -a
    implicit, explicit = M + theta * K, M - (1 - theta) * K
    implicit[0, 0] = implicit[9, 9] = 1
    explicit[0, 0] = np.exp(-1 / 6)
    inverse = np.linalg.inv(implicit)
    return jk.StateSpace(inverse @ explicit, inverse[:, 9], np.eye(10)[1])


def errors(method: str) -> np.ndarray:
    """The H-infinity error at each order. The unstable part is kept, so it cancels."""
    plant = model()
    sweep = jk.reduction_sweep(plant, ORDERS, method=method)
    return np.asarray(jax.vmap(lambda small: jk.hinf_norm(plant - small, unstable=8))(sweep.model))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, system in [("full", model()), ("reduced", jk.reduce(model(), 8).model)]:
        found = jk.properties(system)
        print(
            f"{name}: {system.n_states} states, {found.unstable_modes} unstable, "
            f"minimal order {found.minimal_order}"
        )
    least = np.asarray(jk.hankel_singular_values(model()))[1:5]
    print("order  truncation     spa  least possible")
    for row in zip(ORDERS, errors("truncation"), errors("spa"), least, strict=True):
        print("{:5} {:11.4f} {:7.4f} {:15.4f}".format(*row))
