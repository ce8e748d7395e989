"""`export_filter`, as users call it."""

import dataclasses
import os
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax

from .._api.reduced import ReducedFilter, check_filter, check_settles, is_batch, with_design
from .._files.atomic import check_destination, replacing
from .._runtime.terminal import aligned
from .fmu import fmu
from .source import c_files, context_for, recorded_run, rendered
from .tables import Tables, filters_of, single_precision

_MOST_NUMBERS = 2_000_000  # in the tables: 50 MB of source, which compilers still take
_STANDARD_HEADERS = ("float", "math", "stddef", "stdio", "stdlib", "string")


@dataclasses.dataclass(frozen=True)
class Export:
    """What was written, and what it costs. The C's own code and its counters come on top."""

    files: tuple[Path, ...]
    state_bytes: int
    table_bytes: int  # constants, for flash
    stack_bytes: int
    multiplications: int  # in a step, divisions included
    start_multiplications: int  # more, while the exact start runs
    precision: str

    def summary(self) -> str:
        """Memory, work and precision, in a few lines."""
        return aligned(cost_rows(self) | {"written": ", ".join(map(str, self.files))})


def cost_rows(cost: Export) -> dict[str, str]:
    more = f", and {cost.start_multiplications:,} more during the exact start"
    return {
        "memory": f"{cost.state_bytes:,} bytes of state, {cost.table_bytes:,} of constants and "
        f"about {cost.stack_bytes:,} of stack",
        "each step": f"{cost.multiplications:,} multiplications"
        + more * bool(cost.start_multiplications),
        "precision": cost.precision,
    }


def export_filter(
    path: str | os.PathLike,
    filt: ReducedFilter,
    *,
    float32: bool = False,
    fixed_gain: bool = False,
    exact_start: bool = True,
    self_test: bool = False,
    source_only: bool = False,
) -> Export:
    """Write a filter as C99 (`probe.c`, with `probe.h`) or as an FMI 2.0 unit (`probe.fmu`).

    It gives the means and variances of `estimate`. docs/export.md has the interfaces.

    Args:
        float32: Work in single precision. A warning says if that is not enough.
        fixed_gain: Write the settled filter alone, as `steady_filter` gives it: the cheapest step.
        exact_start: False leaves out the exact filter of the first steps, which takes most of the
            memory. Those steps are then less accurate, with error bars to match.
        self_test: Also write `probe_test.c`, with a recorded run to try on the target.
        source_only: Put no binary in an FMU, so that no compiler is needed.
    """
    path, is_fmu = Path(path), Path(path).suffix.lower() == ".fmu"
    name = _checked_name(path, filt, self_test, source_only)
    filt = filt if exact_start and not fixed_gain else with_design(filt, exact=None)
    filters = filters_of(filt)
    context = context_for(filt, name, filters, bool(float32), bool(fixed_gain))

    precision = "double"
    if float32:
        verdict = single_precision(filt, filters["small"])
        precision = str(verdict)
        if not verdict.is_enough:
            warnings.warn(f"{precision[0].upper()}{precision[1:]}.", stacklevel=2)
    cost = Export((), *_costs(context), precision)
    if cost.table_bytes > 8 * _MOST_NUMBERS:
        raise ValueError("The filter is too large to write as C. Design one for fewer targets.")
    context["cost"] = cost_rows(cost)

    if is_fmu:
        files = {path: fmu(context, bool(source_only))}
    else:
        texts = c_files(context | {"stem": path.stem})
        if self_test:
            with jax.enable_x64(True):
                test = context | {"stem": path.stem} | recorded_run(filt, context)
            texts[f"{path.stem}_test.c"] = rendered("self_test.c", test)
        files = {path.with_name(file): text.encode() for file, text in texts.items()}
    for file in files:
        check_destination(file)
    with ExitStack() as drafts:  # none takes its place until all are written
        for file, content in files.items():
            draft = drafts.enter_context(replacing(file))
            draft.write(content)
            draft.flush()
    return dataclasses.replace(cost, files=tuple(files))


def _checked_name(path: Path, filt: Any, self_test: bool, source_only: bool) -> str:
    """The prefix of the C's names."""
    check_filter(filt)
    check_settles(filt)
    if is_batch(filt):
        raise ValueError(
            "This is a sweep of filters. Take one out, as sweep[0], and save or export that."
        )
    if path.suffix != ".c" and path.suffix.lower() != ".fmu":
        raise ValueError(f"{path}: the name must end in .c or .fmu.")
    if source_only if path.suffix == ".c" else self_test:
        raise ValueError("A self-test goes with a .c file, and sources only with an .fmu.")
    if not re.fullmatch(r"[A-Za-z0-9][\w .-]*", path.stem, re.ASCII):
        raise ValueError(f"{path}: the C is named after the file, so use letters, digits and _.")
    if path.stem.lower() in _STANDARD_HEADERS:
        raise ValueError(
            f"{path}: {path.stem}.h would hide the standard header. Choose another name."
        )
    return "filter_" * path.stem[0].isdigit() + re.sub(r"\W", "_", path.stem)


def _costs(context: dict[str, Any]) -> tuple[int, int, int, int, int]:
    filters: list[Tables] = list(context["filters"].values())
    size, small = 4 if context["single"] else 8, filters[0]
    p, m = len(context["sensors"]), len(context["inputs"])
    if context["fixed"]:
        products = context["settled"]["targets"].size + context["settled"]["states"].size
        tables = products + p * (small.n + m) + small.n + len(small.targets)
        return size * small.n, size * tables, size * (small.n + p + m), products, 0
    tables = sum(sum(M.size for M in rows[:3]) + rows.remembered for rows in filters)
    tables += context["start_up"].size + len(small.targets) * (2 * p + 8)
    state = size * (sum(rows.remembered for rows in filters) + m)
    bars = len(small.targets) * (2 * m + 8)
    start = sum(rows.multiplications for rows in filters[1:])
    return (
        state,
        size * tables,
        size * max(rows.scratch for rows in filters),
        small.multiplications + bars,
        start,
    )
