"""The exact error of each method and order, with a Monte Carlo study's points on the curves."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from heat_rod import rod

import jredkf as jk

ORDERS, STEPS, SETTLED = range(1, 11), 600, 300


def settled_error(run: jk.Run) -> jax.Array:
    return ((run.mean - run.truth)[SETTLED:] ** 2).sum(axis=1).mean()


def main(states: int = 100, runs: int = 200) -> tuple[np.ndarray, plt.Figure]:
    """How many standard errors each point lies from its curve, and the figure."""
    plant, figure, misses = rod(states), plt.figure(figsize=(7, 4), layout="constrained"), []
    sweeps = [jk.order_sweep(plant, ORDERS, method=m) for m in ("innovations", "truncation", "spa")]
    ax = jk.plot_order_error(*sweeps, ax=figure.subplots())
    optimal = np.trace(jk.steady_state(plant).filtered_cov)
    for sweep in sweeps:
        study = jk.monte_carlo(
            jax.random.key(0), plant, sweep, runs=runs, steps=STEPS, statistic=settled_error
        )
        ratio, spread = study.statistic / optimal, study.statistic_stderr / optimal
        ax.errorbar(sweep.order, ratio, 2 * spread, fmt="ko", fillstyle="none", capsize=3)
        misses.append((ratio - sweep.error_ratio) / spread)
    ax.set_title(f"A rod of {states} states: exact (lines) and {runs} simulated runs (circles)")
    return np.array(misses), figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()[1].savefig("error_against_order.png", dpi=110)
