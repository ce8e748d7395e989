"""How far a reduced filter's stated variance is from its real error, where it is approximate."""

import sys
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
jax.config.update("jax_enable_x64", True)

import shallow_water  # noqa: E402
from heat_rod import rod  # noqa: E402

import jredkf as jk  # noqa: E402


def stated(run: jk.Run) -> jax.Array:
    return run.var.sum(axis=1)


def ratios(plant: jk.StateSpace, order: int, dropout: float) -> np.ndarray:
    filt = jk.reduced_filter(plant, order, targets=[10])
    study = jk.monte_carlo(
        jax.random.key(0), plant, filt, runs=1000, steps=400, dropout=dropout, statistic=stated
    )
    return np.asarray(study.statistic / study.mse)


if __name__ == "__main__":
    cells = np.eye(30)
    river = shallow_water.model().replace(C=cells[[6, 14, 24]], Q=1e-4, R=1e-3)
    print("stated variance / real error, for one target")
    for name, plant, order in [("rod, order 4", rod(30), 4), ("river, order 12", river, 12)]:
        for prior, P0 in [("stationary", None), ("P0 = I", 1), ("P0 = 0", 0)]:
            early = ratios(plant.replace(P0=P0), order, 0)[1:200]
            print(f"{name}, start-up from {prior}: {early.min():.2g} to {early.max():.2g}")
        print(f"{name}, 30 % of readings missing: {ratios(plant, order, 0.3)[200:].mean():.2f}")
