"""Means and their standard errors, accumulated a batch at a time (Chan, Golub, LeVeque, 1979)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.matrices import nonzero


class Moments(NamedTuple):
    """Of a pytree of arrays. The scatter is the sum of squares about the mean."""

    size: Float[Array, ""]
    mean: Any
    scatter: Any

    @staticmethod
    def over(axis: str, sample: Any, valid: Bool[Array, ""], dtype: Any) -> "Moments":
        """Of the valid members along a named axis of `vmap`."""
        size = jax.lax.psum(valid.astype(dtype), axis)

        def total(x: Array) -> Array:
            return jax.lax.psum(valid * x.astype(dtype), axis)

        mean = jax.tree.map(lambda x: total(x) / nonzero(size), sample)
        return Moments(size, mean, jax.tree.map(lambda x, m: total((x - m) ** 2), sample, mean))

    def merged(self, other: "Moments") -> "Moments":
        size = self.size + other.size
        share = other.size / nonzero(size)
        gap = jax.tree.map(jnp.subtract, other.mean, self.mean)
        mean = jax.tree.map(lambda m, d: m + share * d, self.mean, gap)
        scatter = jax.tree.map(
            lambda a, b, d: a + b + self.size * share * d**2, self.scatter, other.scatter, gap
        )
        return Moments(size, mean, scatter)

    @property
    def stderr(self) -> Any:
        return jax.tree.map(lambda s: jnp.sqrt(s / (self.size * (self.size - 1))), self.scatter)
