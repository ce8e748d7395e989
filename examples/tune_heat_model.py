"""Tune a heat model's noise from a bad guess, and see the innovations before and after."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from heat_rod import rod

import jredkf as jk


def main(states: int = 40, steps: int = 3000) -> tuple[jk.Fit, plt.Figure]:
    plant, u = rod(states), np.sin(np.arange(steps) / 50)
    _, y = jk.simulate(jax.random.key(0), plant, steps, u)
    guess = plant.replace(Q=1e-3, R=1.0)
    tuned = jk.tune(guess, y, u)

    figure, axes = plt.subplots(3, figsize=(8, 8), layout="constrained")
    axes[0].plot(tuned.history, ".-")
    axes[0].set(xlabel="step of the search", ylabel="log-likelihood")
    for ax, title, model in [(axes[1], "before", guess), (axes[2], "after", tuned.model)]:
        diagnosis = jk.diagnose(model, y, u)
        jk.plot_innovations(diagnosis, ax=ax).set(title=title, xlabel="step")
        print(f"{title}: {diagnosis.verdict()}")
    for name, truth in [("Q", 1), ("R", 0.01)]:
        value, error = tuned.params[name][0, 0], tuned.stderr[name][0, 0]
        print(f"{name}[0, 0] = {value:.4f} ± {error:.4f}, truly {truth}")
    return tuned, figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()[1].savefig("tuning.png")
