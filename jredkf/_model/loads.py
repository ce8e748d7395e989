"""Unknown loads and drifting sensors, as further states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import diag
from .._linalg.sparse_lu import Factors
from .._runtime.records import own_copy
from .._runtime.tracing import is_concrete, namespace, on_host
from .arguments import as_counts, as_levels
from .checks import check_noise
from .names import Names, named, names_of, numbered
from .sparse import SparseStateSpace, structure_of
from .statespace import StateSpace, derived, diffuse_states

Model = StateSpace | SparseStateSpace


def with_unknown_inputs(model: Model, columns: Any, *, std: Any, time_constant: Any) -> Any:
    """Those inputs become states, last in order, each a first-order random process about zero.

    Args:
        columns: Of `B`, counted from 0, or the inputs' names.
        std: How large each load is, as a standard deviation: one number, or one for each.
        time_constant: How long it takes to change, in the model's unit of time.
    """
    _check(model)
    names, m = names_of(model), model.n_inputs
    chosen = _places("columns", columns, names.inputs, m)
    known = [j for j in range(m) if j not in chosen]
    B, D = (M if sp.issparse(M) else on_host(M) for M in (model.B, model.D))
    for j in chosen:
        if is_concrete((model.A, B, model.C, D)) and not _is_seen(model, B[:, [j]], D[:, j]):
            raise ValueError(
                f"No sensor can see input {names.inputs[j] if names.inputs else j}, so it cannot "
                "be estimated. Add a sensor where it has an effect."
            )
    labels = [names.inputs[j] if names.inputs else f"load{j}" for j in chosen]
    names = names._replace(inputs=names.inputs and tuple(names.inputs[j] for j in known))
    ports = {"B": B[:, known], "D": D[:, known]}
    return _extended(model, ports, B[:, chosen], D[:, chosen], std, time_constant, names, labels)


def with_sensor_drift(model: Model, sensors: Any, *, std: Any, time_constant: Any) -> Any:
    """Each of `sensors` gets an offset, which is a state as in `with_unknown_inputs`.

    For an offset that stays, give a time constant far beyond the log's length.
    """
    _check(model)
    names, n, p = names_of(model), model.n_states, model.n_outputs
    chosen = _places("sensors", sensors, names.sensors, p)
    labels = [f"{names.sensors[j]}_drift" if names.sensors else f"drift{j}" for j in chosen]
    B, D = np.zeros((n, len(chosen)), model.A.dtype), np.eye(p, dtype=model.A.dtype)[:, chosen]
    return _extended(model, {"B": model.B, "D": model.D}, B, D, std, time_constant, names, labels)


def _check(model: Any) -> None:
    if not isinstance(model, SparseStateSpace):
        check_noise(model)
    elif model.Q is None:
        raise ValueError("The model has no process noise Q. Give it; zero is allowed.")
    elif structure_of(model) is not None:
        raise ValueError(
            "A structure takes no further states. Add them to condense(model, targets).model."
        )


def _places(name: str, keys: Any, labels: Any, count: int) -> list[int]:
    keys = numbered(name, keys, labels)
    if not count:
        raise ValueError(f"The model has no {name} to choose from: a load needs its column of B.")
    places = as_counts(name, keys if np.iterable(keys) else [keys], 0, count - 1)
    if len(set(places)) < len(places):
        raise ValueError(f"{name} names the same one twice.")
    return places


def _is_seen(model: Model, b: Any, d: Any) -> bool:
    """Whether a reading's response stands above the round-off in its terms, at any time scale."""
    A, b, C = (sp.csr_array(M if sp.issparse(M) else np.asarray(M)) for M in (model.A, b, model.C))
    E = getattr(model, "E", sp.eye_array(model.n_states))
    discrete = model.dt > 0 and not getattr(model, "sampled", False)
    A, eps = A - E if discrete else A, np.finfo(model.A.dtype).eps
    speed = abs(A).sum() / abs(E).sum() or 1
    for share in (1.3e-2, 1.3e-5, 1.3, 1.3e-8):  # off the round numbers where poles lie
        try:
            x = Factors(share * speed * E - A).solve(b.toarray().astype(float))
        except np.linalg.LinAlgError:
            continue
        if np.any(d) or (abs(C @ x) > eps**0.5 * (abs(C) @ abs(x))).any():
            return True
    return bool(np.any(d))


def _extended(
    model: Model,
    ports: dict[str, Any],
    B: Any,
    D: Any,
    std: Any,
    time_constant: Any,
    names: Names,
    labels: list[str],
) -> Model:
    """With states that act through `B` and `D`."""
    k, n, dtype = len(labels), model.n_states, np.dtype(model.A.dtype)
    std, tau = as_levels("std", std, k, dtype), as_levels("time_constant", time_constant, k, dtype)
    if is_concrete(tau) and not tau.all():
        raise ValueError("time_constant must be greater than zero.")
    if names.states or not isinstance(model, SparseStateSpace) and any(names):
        states = names.states or tuple(f"x{state}" for state in range(n))
        names = names._replace(states=(*states, *labels))
    xp = namespace(std, tau)
    if model.dt and not getattr(model, "sampled", False):
        poles, noise = xp.exp(-model.dt / tau), -(std**2) * xp.expm1(-2 * model.dt / tau)
    else:
        poles, noise = -1 / tau, 2 * std**2 / tau

    sparse = isinstance(model, SparseStateSpace)
    xp = np if sparse else namespace(model, std, tau)

    def joined(*rows: list) -> Any:
        return (
            sp.block_array([[sp.csr_array(M) for M in row] for row in rows])
            if sparse
            else xp.block(list(rows))
        )

    def beside(M: Any, diagonal: Any) -> Any:
        if sparse:
            return sp.block_diag([M, sp.diags_array(diagonal)])
        if xp is jnp:
            return jax.scipy.linalg.block_diag(M, diag(diagonal))
        return np.block(
            [
                [M, np.zeros((len(M), k), dtype)],
                [np.zeros((k, M.shape[1]), dtype), np.diag(diagonal)],
            ]
        )

    fields = {
        "A": joined([model.A, B], [np.zeros((k, n), dtype), xp.diag(poles)]),
        "B": joined([ports["B"]], [np.zeros((k, ports["B"].shape[1]), dtype)]),
        "C": joined([model.C, D]),
        "D": ports["D"],
        "G": beside(model.G, np.ones(k, dtype)),
        "Q": beside(model.Q, noise),
        "x0": xp.pad(model.x0, (0, k)),
        "P0": None if model.P0 is None else beside(model.P0, std**2),
    }
    if isinstance(model, SparseStateSpace):
        return model.replace(**fields, E=beside(model.E, np.ones(k)), **names.arguments)
    fields["S"], P0 = xp.pad(model.S, ((0, k), (0, 0))), fields.pop("P0")
    larger = model.replace(**fields, P0=None, **names.arguments)  # P0 may be traced and infinite
    prior = derived(larger, P0=own_copy(P0), _diffuse=diffuse_states(model))
    return named(prior, names_of(larger))
