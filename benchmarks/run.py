"""Time jredkf and its peers in one run, check that the answers agree, and print the ratios.

pip install ".[bench]" && python benchmarks/run.py
"""

import os
import platform
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import statsmodels
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace import kalman_filter as peer

import jredkf as jk

jax.config.update("jax_enable_x64", True)


def rod(n: int) -> jk.StateSpace:
    """A heat rod with one end driven, three sensors and five smooth random sources."""
    cells, place = np.eye(n), np.linspace(0, 1, n)[:, None]
    A = (np.eye(n, k=-1) - 2 * cells + np.eye(n, k=1)) * (n + 1) ** 2
    heat = jk.StateSpace(A, cells[-1] * (n + 1) ** 2, cells[[n // 5, n // 2, 4 * n // 5]], dt=0)
    sources = 0.1 * np.exp(-50 * (place - np.linspace(0.1, 0.9, 5)) ** 2)
    return jk.discretize(heat, 1e-3).replace(G=sources, Q=1, R=0.01, P0=1)


def timed(function: Callable[[], Any], repeats: int) -> tuple[Any, float, float]:
    """The answer, the first call's time and the median time of the later ones."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        answer = jax.block_until_ready(function())
        times.append(time.perf_counter() - started)
    return answer, times[0], statistics.median(times[1:])


def statsmodels_means(model: jk.StateSpace, y: np.ndarray) -> Callable[[], np.ndarray]:
    """At its best: with no input it detects the steady state, and it keeps the means alone."""
    A, C, G, Q, R, P0 = (np.array(getattr(model, name)) for name in ["A", "C", "G", "Q", "R", "P0"])
    filt = peer.KalmanFilter(
        len(C), len(A), len(Q), design=C, obs_cov=R, transition=A, selection=G, state_cov=Q
    )
    filt.bind(y)
    filt.initialize_known(np.zeros(len(A)), P0)
    filt.conserve_memory = peer.MEMORY_CONSERVE & ~peer.MEMORY_NO_FILTERED_MEAN
    if np.isnan(y).any():  # its gaps need the forecasts
        filt.conserve_memory &= ~(peer.MEMORY_NO_FORECAST | peer.MEMORY_NO_PREDICTED_MEAN)
    return lambda: filt.filter().filtered_state.T


def compare_filters(missing: float) -> None:
    model = rod(8).replace(B=None)
    y = np.array(jk.simulate(jax.random.key(0), model, 100_000).y)
    y[np.random.default_rng(0).random(y.shape) < missing] = np.nan
    ours, first, warm = timed(lambda: jk.kalman_filter(model, y).mean, 51)
    theirs, _, peers = timed(statsmodels_means(model, y), 7)
    assert_allclose(ours, theirs, atol=1e-6)
    print(
        f"kalman_filter, 8 states, 100,000 steps, {missing:.2%} missing: {warm * 1e3:.1f} ms "
        f"(first call {first:.1f} s), statsmodels {peers * 1e3:.0f} ms, ratio {peers / warm:.1f}"
    )


def measure_estimate(steps: int) -> None:
    model, u = rod(200), np.zeros((steps, 1))
    filt = jk.reduced_filter(model, 8, targets=range(10, 200, 20))
    y = np.random.default_rng(0).normal(size=(steps, 3))
    memory = jax.jit(jk.estimate).lower(filt, y, u).compile().memory_analysis()
    _, _, warm = timed(lambda: jk.estimate(filt, y, u), 11)
    records = memory.argument_size_in_bytes + memory.output_size_in_bytes
    print(
        f"estimate, 200 states at order 8, 10 targets, {steps:,} steps: {warm * 1e3:.0f} ms, "
        f"{memory.temp_size_in_bytes / 1e6:.1f} MB of scratch for {records / 1e6:.0f} MB in and out"
    )


if __name__ == "__main__":
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"statsmodels {statsmodels.__version__}"
    )
    for share in (0, 1e-4, 0.1):
        compare_filters(share)
    for length in (100_000, 1_000_000):
        measure_estimate(length)
