"""Filtering as the readings arrive, with a full model or a reduced filter alike."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._design.filter import ReducedFilter, check_single, contents
from .._kalman.diffuse import Units, augmented, continue_diffuse
from .._kalman.kalman import OVERFLOW, FilterResult, filter_log, filter_states, starting_point
from .._kalman.schedule import Steps
from .._kalman.step import Gains
from .._kalman.stepwise import Belief, Update
from .._linalg.matrices import identity_like, row_dots
from .._model.arguments import as_count, as_level, check_shape, unmasked
from .._model.checks import check_filterable, promoted
from .._model.names import inputs_by_name, log_by_name
from .._model.noise import NO_PRIOR, noise_terms
from .._model.statespace import StateSpace, diffuse_states
from .._model.varying import INTERVAL, TimeVarying, checked_run, constant_part
from .._runtime.kernel import kernel
from .._runtime.records import record
from .._runtime.tracing import is_concrete, namespace, on_device, on_host, require
from .estimate import Estimate, Memory, expected_readings, fresh_memory, run_reduced

AnyFilter = StateSpace | TimeVarying | ReducedFilter
LONGEST_RUN = 20  # wild readings in a row; what lasts longer is real
_MEMORY = 50  # readings, which give their mean square to a fifth


class Gate(NamedTuple):
    in_a_row: Int[Array, " p"]  # readings that were far off
    misfit: Float[Array, " p"]  # the recent mean square of the normalised innovations
    set_aside: Int[Array, " p"]

    @staticmethod
    def fresh(sensors: int, dtype: np.dtype) -> "Gate":
        none = np.zeros(sensors, int)
        return Gate(none, np.ones(sensors, dtype), none)  # type: ignore[arg-type]

    def screened(
        self, miss: Float[Array, " p"], var: Float[Array, " p"], threshold: float
    ) -> tuple["Gate", Bool[Array, " p"]]:
        """Also which readings are wild. After `LONGEST_RUN` of them, a sensor is believed again."""
        read, limit = ~jnp.isnan(miss), threshold**2 * jnp.maximum(self.misfit, 1)
        square = jnp.where(read & (miss != 0), miss**2 / var, 0)
        far = square > limit
        wild = far & (self.in_a_row < LONGEST_RUN)
        in_a_row = jnp.where(read, far * jnp.minimum(self.in_a_row + 1, LONGEST_RUN), self.in_a_row)
        learnt = (jnp.minimum(square, limit) - self.misfit) / _MEMORY
        return Gate(in_a_row, self.misfit + (read & ~wild) * learnt, self.set_aside + wild), wild


@record
class FilterState:
    """All that a filter remembers between readings. Its size never changes."""

    steps: Int[Array, ""]  # taken so far
    _memory: Belief | Memory  # a model's, or a reduced filter's
    _gate: Gate
    _units: Units | None = None  # in which the memory holds an unknown start

    @property
    def set_aside(self) -> Int[Array, " p"]:
        """How many readings of each sensor a `gate` has kept out so far."""
        return self._gate.set_aside


@record
class Forecast:
    """The states, or a reduced filter's targets, from the next step on."""

    mean: Float[Array, "steps q"]
    var: Float[Array, "steps q"]
    reading_mean: Float[Array, "steps p"] | None  # for a StateSpace only
    reading_var: Float[Array, "steps p"] | None


def _own_model(filt: AnyFilter) -> StateSpace:
    if isinstance(filt, ReducedFilter):
        check_single(filt)
        return contents(filt).small.model
    if isinstance(filt, TimeVarying) and INTERVAL in filt.changes:
        raise ValueError(
            "sample_at is for a whole log. Live, give each call jredkf.discretize(model, the time "
            "to the next reading)."
        )
    model = constant_part(filt)
    check_filterable(model)
    return model


def initial_state(filt: AnyFilter) -> FilterState:
    """The state of a model's full filter, or of a reduced filter, before any reading."""
    model = _own_model(filt)
    no_steps, gate = jax.device_put((np.zeros((), int), Gate.fresh(model.n_outputs, model.A.dtype)))
    if isinstance(filt, ReducedFilter):
        return FilterState(no_steps, fresh_memory(filt), gate)
    units = None
    if diffuse_states(model):
        model, _, units = augmented(model, filt.changes if isinstance(filt, TimeVarying) else {})
    start = starting_point(model, None)
    require(start.has_prior, NO_PRIOR)
    return FilterState(no_steps, start.belief, gate, units)


def filter_chunk(
    filt: AnyFilter, state: FilterState, y: Any, u: Any = None, *, gate: float | None = None
) -> tuple[FilterState, FilterResult | Estimate]:
    """Take in the next rows of a log. Gives the new state, and those rows of the batch result.

    That is a `FilterResult` for a model, whose `log_likelihood` is this chunk's share, and
    an `Estimate` for a reduced filter. The model may change between calls.

    With a `gate`, such as 6, a reading that lies so many deviations from its prediction counts as
    missing. After 20 in a row its sensor is believed again, so none is locked out.
    """
    y, u = log_by_name(constant_part(filt), y, u)
    filt, state = _checked(filt, state, y, u)
    if gate is not None:
        return _gated(filt, state, y, u, as_level("gate", gate))
    result: FilterResult | Estimate
    memory: Any = state._memory
    if isinstance(filt, ReducedFilter):
        result, memory = run_reduced(filt, y, u, memory, state.steps)
    else:
        run = checked_run(filt, u, y=y)
        if diffuse_states(run[0]):
            result, memory, status = continue_diffuse(*run, memory, state._units, False)
        else:
            result, memory, status = filter_states(*run, memory, False)
        status.check()
    steps = on_device(on_host(state.steps) + len(result.mean))
    return dataclasses.replace(state, steps=steps, _memory=memory), result


def _gated(
    filt: AnyFilter, state: FilterState, y: Any, u: Any, gate: float
) -> tuple[FilterState, FilterResult | Estimate]:
    if isinstance(filt, TimeVarying) or not gate:
        raise ValueError("A gate must be greater than zero, and needs a constant model.")
    state, result = _scan_gated(filt, state, *checked_run(_own_model(filt), u, y=y)[2:], gate)
    require(~namespace(result).isnan(on_host(result.mean)).any(), OVERFLOW)
    return state, result


@kernel()
def _scan_gated(
    filt: Any, state: FilterState, y: Array, u: Array, gate: float
) -> tuple[FilterState, Any]:
    def step(state: FilterState, row: tuple[Array, Array]) -> tuple[FilterState, Any]:
        y, u = row
        if isinstance(state._memory, Memory):
            mean, var = expected_readings(filt, state._memory, state.steps, u)
        else:
            ahead: Any = forecast(filt, state, 1, u[None])
            mean, var = ahead.reading_mean[0], ahead.reading_var[0]
        screen, wild = state._gate.screened(y - mean, var, gate)
        state = dataclasses.replace(state, _gate=screen)
        return filter_step(filt, state, jnp.where(wild, jnp.nan, y), u)

    state, result = jax.lax.scan(step, state, (y, u))
    if isinstance(result, FilterResult):
        result = dataclasses.replace(result, log_likelihood=result.log_likelihood.sum())
    return state, result


def filter_step(
    filt: AnyFilter, state: FilterState, y: Any, u: Any = None, *, gate: float | None = None
) -> tuple[FilterState, FilterResult | Estimate]:
    """`filter_chunk` for one step: `y` is (p,), `u` is (m,), and the result has no time axis."""

    def one_row(name: str, value: Any, width: int) -> Any:
        value = unmasked(value)
        row = np.atleast_1d(value) if is_concrete(value) else jnp.atleast_1d(jnp.asarray(value))
        check_shape(name, row, (width,), "For several steps, use filter_chunk.")
        return row[None] if hasattr(value, "dtype") or not is_concrete(value) else [row.tolist()]

    model, (y, u) = _own_model(filt), log_by_name(constant_part(filt), y, u)
    y, u = one_row("y", y, model.n_outputs), None if u is None else one_row("u", u, model.n_inputs)
    state, result = filter_chunk(filt, state, y, u, gate=gate)
    return state, _first_row(result)


@kernel()
def _first_row(result: Any) -> Any:
    return jax.tree.map(lambda rows: rows[0] if rows.ndim else rows, result)


class _WithReadings(NamedTuple):
    """The `Recorder` of a forecast."""

    model: StateSpace

    def means(self, gains: Gains, update: Update) -> tuple[Array, ...]:
        return update.predicted_mean, self.model.C @ update.predicted_mean + self.model.D @ update.u

    def spreads(self, step: Steps) -> tuple[Array, ...]:
        C, R = self.model.C, noise_terms(self.model)[1]
        return step.var, row_dots(C @ step.cov, C) + jnp.diag(R)


def forecast(filt: AnyFilter, state: FilterState, steps: int, u: Any = None) -> Forecast:
    """Look `steps` steps past the last reading taken in, under the planned inputs `u`."""
    u = inputs_by_name(constant_part(filt), u)
    filt, state = _checked(filt, state, u)
    model = _own_model(filt)
    y = np.full((as_count("steps", steps, 1), model.n_outputs), np.nan, model.A.dtype)
    if not isinstance(filt, StateSpace):
        _, result = filter_chunk(filt, state, y, u)
        return Forecast(result.mean, result.var, None, None)
    assert isinstance(state._memory, Belief)
    run = checked_run(filt, u, y=y)
    if diffuse_states(model):
        n, rows = model.n_states, jnp.vstack([identity_like(model.A), model.C])
        both, _, status = continue_diffuse(*run, state._memory, state._units, False, rows)
        status.check()
        return _with_sensors(model, run[3], both.mean[:, :n], both.var[:, :n], both.var[:, n:])
    found, status = filter_log(*run, state._memory, _WithReadings(model))
    status.check()
    return Forecast(found.means[0], found.spreads[0], found.means[1], found.spreads[1])


@kernel()
def _with_sensors(
    model: StateSpace, u: Array, mean: Array, var: Array, seen_var: Array
) -> Forecast:
    readings = mean @ model.C.T + u @ model.D.T
    return Forecast(mean, var, readings, seen_var + jnp.diag(noise_terms(model)[1]))


def _checked(filt: AnyFilter, state: Any, *records: Any) -> tuple[AnyFilter, FilterState]:
    if not isinstance(state, FilterState):
        raise TypeError(f"state must come from jredkf.initial_state; got {type(state).__name__}.")
    memory = state._memory
    if isinstance(memory, Memory) != isinstance(filt, ReducedFilter):
        raise ValueError("The state belongs to another filter: one is reduced, and one is full.")
    check_shape(
        "The state's mean",
        (memory.belief if isinstance(memory, Memory) else memory).mean,
        (_own_model(filt).n_states + len(diffuse_states(_own_model(filt))),),
        "It belongs to another filter.",
    )
    return promoted((filt, state), *records)
