"""The plant that the other examples and the benchmarks share."""

import numpy as np

import jredkf as jk


def rod(n: int) -> jk.StateSpace:
    """A heat rod with one end driven, three sensors and five smooth random sources."""
    cells, place = np.eye(n), np.linspace(0, 1, n)[:, None]
    A = (np.eye(n, k=-1) - 2 * cells + np.eye(n, k=1)) * (n + 1) ** 2
    heat = jk.StateSpace(A, cells[-1] * (n + 1) ** 2, cells[[n // 5, n // 2, 4 * n // 5]], dt=0)
    sources = 0.1 * np.exp(-50 * (place - np.linspace(0.1, 0.9, 5)) ** 2)
    return jk.discretize(heat, 1e-3).replace(G=sources, Q=1, R=0.01)
