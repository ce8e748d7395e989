from ._model.statespace import StateSpace
from ._model.discretize import discretize
from ._model.simulate import simulate
from ._filtering.kalman import kalman_filter, log_likelihood
from ._filtering.steady import steady_state
from ._reduced.design import reduced_filter, filter_error
from ._reduced.estimate import estimate
