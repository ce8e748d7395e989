"""Means and their standard errors, accumulated a batch at a time (Chan, Golub, LeVeque, 1979)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.primitives import sum_over
from .._linalg.matrices import nonzero


class Moments(NamedTuple):
    """Of two pytrees of arrays. Only the first has a scatter: its sum of squares about the mean."""

    size: Float[Array, ""]
    mean: Any
    scatter: Any
    other_mean: Any

    @staticmethod
    def over(axis: str, sample: Any, other: Any, weight: Float[Array, ""]) -> "Moments":
        """Along a named axis of `vmap`, of the members whose weight is 1 and not 0."""
        size = sum_over(axis, weight)

        def total(x: Array) -> Array:
            return sum_over(axis, weight * x.ravel().astype(weight.dtype)).reshape(x.shape)

        mean, other_mean = jax.tree.map(lambda x: total(x) / nonzero(size), (sample, other))
        scatter = jax.tree.map(lambda x, m: total((x - m) ** 2), sample, mean)
        return Moments(size, mean, scatter, other_mean)

    def merged(self, later: "Moments") -> "Moments":
        size = self.size + later.size
        share = later.size / nonzero(size)
        means = ((moments.mean, moments.other_mean) for moments in (self, later))
        mean, other_mean = jax.tree.map(lambda a, b: a + share * (b - a), *means)
        gap = jax.tree.map(jnp.subtract, later.mean, self.mean)
        scatter = jax.tree.map(
            lambda a, b, d: a + b + self.size * share * d**2, self.scatter, later.scatter, gap
        )
        return Moments(size, mean, scatter, other_mean)

    @property
    def stderr(self) -> Any:
        return jax.tree.map(lambda s: jnp.sqrt(s / (self.size * (self.size - 1))), self.scatter)
