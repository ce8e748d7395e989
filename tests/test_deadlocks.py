"""No two batches of LAPACK calls run side by side, which deadlocks JAX 0.10 on few cores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from deadlocks import side_by_side
from numpy.testing import assert_allclose

import jredkf as jk
from jredkf._runtime import batches

RNG = np.random.default_rng(0)
MATRICES = RNG.normal(size=(3, 4, 4)) + 4 * np.eye(4)


@pytest.fixture
def old_jax(monkeypatch):
    monkeypatch.setattr(batches, "_CAN_DEADLOCK", True)


@jax.custom_jvp
def inverse(A):
    return jnp.linalg.inv(A)


inverse.defjvps(lambda dA, X, A: -jnp.linalg.solve(A, dA) @ X)


def factorisations(A):
    """Independent calls: plain, in a branch, a loop, a derivative rule and a batch of their own."""
    shared = jnp.linalg.cholesky(2 * jnp.eye(4))
    return {
        "solve": jnp.linalg.solve(A, shared),
        "branch": jax.lax.cond(shared[0, 0] > 0, lambda: jnp.linalg.qr(A)[0], lambda: A),
        "loop": jax.lax.fori_loop(0, 2, lambda _, X: jnp.linalg.inv(X) + A, A),
        "rule": inverse(A.T),
        "batch": jnp.linalg.eigvalsh(jnp.stack([A + A.T, A @ A.T])),
    }


def test_a_safe_vmap_is_a_vmap_without_batched_calls(old_jax):
    def with_gradient(vmap):
        mapped = vmap(factorisations)
        gradient = jax.grad(lambda A: sum((X**3).sum() for X in mapped(A).values()))
        return jax.jit(lambda A: jax.tree.leaves((mapped(A), gradient(A))))

    plain, safe = with_gradient(jax.vmap), with_gradient(batches.safe_vmap)
    assert side_by_side(jax.make_jaxpr(plain)(MATRICES).jaxpr)
    assert not side_by_side(jax.make_jaxpr(safe)(MATRICES).jaxpr)
    for found, expected in zip(safe(MATRICES), plain(MATRICES), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def random_plant(n, sensors):
    A = RNG.normal(size=(n, n))
    A *= 0.9 / abs(np.linalg.eigvals(A)).max()
    return jk.StateSpace(A, RNG.normal(size=(n, 2)), RNG.normal(size=(sensors, n)), Q=1, R=1)


@pytest.mark.skipif(not batches._CAN_DEADLOCK, reason="this JAX does not deadlock")
@pytest.mark.parametrize("sweep", [jk.order_sweep, jk.reduction_sweep])
def test_a_sweep_has_no_batches_side_by_side(sweep):
    model = random_plant(4, 2)
    traced = jax.make_jaxpr(lambda model: sweep(model, [1, 2, 3], unstable=0))(model)
    assert not side_by_side(traced.jaxpr)


@pytest.mark.slow
def test_a_long_sweep_ends():
    """Batches this large are spread over the threads, and a failure is a hang."""
    model = random_plant(48, 8)
    sweep = jk.order_sweep(model, range(1, 40), u=RNG.normal(size=(500, 2)))
    assert 1 - 1e-9 <= sweep.error_ratio[-1] < sweep.error_ratio[0]
