"""Any rows of a random array, without the rows before them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import random as bit_sources
from jaxtyping import Array, Float, PRNGKeyArray, UInt32


def has_random_access(key: PRNGKeyArray, count: int) -> bool:
    """Whether each of `count` draws is the hash of its 32-bit index, as it is by default."""
    by_index = jax.config.values.get("jax_threefry_partitionable", True)
    by_index &= hasattr(bit_sources, "threefry_2x32")
    return by_index and count < 2**32 and str(jax.random.key_impl(key)) == "threefry2x32"


def normal_rows(
    key: PRNGKeyArray, rows: UInt32[Array, " T"], width: int, dtype: np.dtype
) -> Float[Array, "T width"]:
    """`jax.random.normal(key, (steps, width), dtype)[rows]`, for a key with random access."""
    index = (rows[:, None] * width + jnp.arange(width, dtype=rows.dtype)).ravel()
    high, low = bit_sources.threefry_2x32(jax.random.key_data(key), jnp.stack([0 * index, index]))
    kind = jnp.finfo(dtype)
    bits = high ^ low if kind.bits == 32 else high.astype("uint64") << 32 | low
    fraction = (bits >> (kind.bits - kind.nmant)).astype(dtype) * kind.eps
    least = np.nextafter(np.array(-1, dtype), np.array(0, dtype))
    uniform = fraction * (1 - least) + least
    return (2**0.5 * jax.lax.erf_inv(uniform)).reshape(len(rows), width)
