"""The short table that a command prints."""

import click
import numpy as np
from jaxtyping import Float

from .._model.statespace import StateSpace
from .._reduced.filter import ReducedFilter


def show(rows: dict[str, str]) -> None:
    width = max(map(len, rows))
    for label, text in rows.items():
        click.echo(f"{label:<{width}}  {text}")


def filter_rows(
    plant: StateSpace, filt: ReducedFilter, y: Float[np.ndarray, "T p"]
) -> dict[str, str]:
    missing = np.isnan(y)
    return {
        "order": f"{filt.order} of {plant.n_states} states ({filt.method})",
        "error": f"{float(filt.error_ratio):.4f} times the full filter's mean squared error",
        "log": f"{len(y):,} steps of {plant.dt:g}",
        "missing": f"{missing.sum():,} of {missing.size:,} readings ({missing.mean():.1%})",
    }
