"""Finding batches of LAPACK calls that may run side by side. See docs/architecture.md."""

import math

from jax.extend import core

from jredkf._runtime.batches import LAPACK


def side_by_side(jaxpr):
    """Pairs of batched LAPACK equations of which neither needs the other's result."""
    pairs = []
    _walk(jaxpr, [frozenset()] * len(jaxpr.invars), [], pairs)
    return pairs


def _walk(jaxpr, given, calls, pairs):
    """For each output, the batched calls that it waits for, as places in `calls`."""
    after = dict(zip(jaxpr.invars, given, strict=True))

    def awaited(variables):
        return [
            after.get(v, frozenset()) if isinstance(v, core.Var) else frozenset() for v in variables
        ]

    for eqn in jaxpr.eqns:
        needs, name, inner = awaited(eqn.invars), eqn.primitive.name, _bodies(eqn)
        before = frozenset().union(*needs)
        if name in ("jit", "custom_jvp_call", "custom_vmap_call", "closed_call"):  # inlined
            results = _walk(inner[0], needs, calls, pairs)
        else:
            batched = name in LAPACK and math.prod(eqn.invars[0].aval.shape[:-2]) > 1
            within = [eqn] if batched else []
            for body in inner:  # a loop or a branch starts and ends as one
                own = []
                _walk(body, [frozenset()] * len(body.invars), own, pairs)
                within += own
            if within:
                pairs += [(call, within[0]) for i, call in enumerate(calls) if i not in before]
                before |= {len(calls)}
                calls.append(within[0])
            results = [before] * len(eqn.outvars)
        after.update(zip(eqn.outvars, results, strict=True))
    return awaited(jaxpr.outvars)


def _bodies(eqn):
    if eqn.primitive.name == "custom_linear_solve":
        return [eqn.params["jaxprs"].solve.jaxpr]
    return list(core.jaxprs_in_params(eqn.params))
