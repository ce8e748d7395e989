"""The numbers in a table's cells."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._runtime.terminal import notice
from .cells import MISSING
from .times import DATE

_USUAL_CODES = (-999, -999.9, -6999, -7999, -9999, -9999.9, -99999, 9.9e37)
_CODE = re.compile(r"-?(9{2,}(\.9+)?|9\.9{2,}|[67]999|8{4,}|3276[78]|65535)|-127")


def has_decimal_commas(cells: pd.DataFrame, separator: str) -> bool:
    """Between commas, a quoted 1,250 is as likely a thousand, so it takes other evidence."""
    pattern = r"[-+]?\d*,(\d{1,2}|\d{4,})" if separator == "," else r"[-+]?\d*,\d+([eE].+)?"
    texts = (cells[c] for c in cells if "," in "".join(cells[c].to_numpy(object)))
    return any(column.str.fullmatch(pattern).any() for column in texts)


def tell_of_marks(cells: pd.DataFrame, separator: str, comma: bool) -> None:
    if comma and separator != ";":
        notice("Commas in the log's numbers are read as decimal marks.")
    if separator == ";" and not comma and any(_may_be_grouped(cells[c]) for c in cells):
        notice("Points in the log's numbers are read as decimal marks, not as marks of thousands.")


def _may_be_grouped(cells: pd.Series) -> bool:
    """Such as 998 and 1.002."""
    cells = cells.iloc[:10_000]
    dotted, small = cells.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}"), cells.str.fullmatch(r"-?\d{3}")
    return (
        dotted.any() and small.any() and dotted.sum() == cells.str.contains(".", regex=False).sum()
    )


def parse_numbers(
    cells: pd.Series, name: str, comma: bool, missing: Sequence[str] | None
) -> Float[np.ndarray, " T"] | None:
    """None for a column of text. With `missing=None`, every cell must be a number.

    A decimal point beside decimal commas could mean thousands, and is refused.
    """
    if cells.dtype.kind in "Mm":
        return None
    if cells.dtype.kind == "f":
        values = cells.to_numpy(float, copy=True)
        if missing is not None:
            blank_codes(values, name, missing)
        elif cells.hasnans:
            raise ValueError(f"Line {cells.isna().idxmax()}: the time is missing.")
        return values
    text = "\0".join(cells.to_numpy(object)).replace("\N{MINUS SIGN}", "-").replace("_", "!")
    if "+ " in text or "- " in text:  # a sign in a fixed place, before a number of any width
        text = re.sub(r"([-+]) +(?=[\d.,])", r"\1", text)
    plain = (text.replace(".", "!").replace(",", ".") if comma else text).split("\0")
    values = np.fromiter(map(_float_or_nan, plain), float, len(plain))
    faulty = np.isnan(values)
    if missing is not None:
        odd = ~np.isfinite(values)
        faulty[odd] = ~cells[odd].str.lower().isin([*MISSING, *map(str.lower, missing)])
        if faulty.any() and np.isnan(values).all() and not _are_decorated(cells[faulty]):
            return None
        blank_codes(values, name, missing)
    if (faulty := faulty | np.isinf(values)).any():
        line = cells.index[faulty.argmax()]
        advice = " Leave a missing value empty, or name it with --missing (in Python, missing=)."
        raise ValueError(
            f"Line {line}: {cells[line]!r} in column {name} is not a finite number."
            + " Other cells have a decimal comma." * (comma and "." in cells[line])
            + advice * (missing is not None)
        )
    return values


def _are_decorated(cells: pd.Series) -> bool:
    """Numbers with a unit or with marks of thousands, which must not be dropped as text."""
    decorated = cells.str.fullmatch(r"[-+]?[.,]?\d[\d.,'\s]*\D{0,5}").all()
    return decorated and not all(map(DATE.fullmatch, cells.iloc[:100]))


def blank_codes(values: Float[np.ndarray, " T"], name: str, missing: Sequence[str]) -> None:
    for code in missing:
        values[values == _float_or_nan(code.replace(",", "."))] = np.nan
    for extreme in sorted({float(np.fmin.reduce(values)), float(np.fmax.reduce(values))}):
        if _is_code(extreme, values):
            notice(
                f"{extreme:.10g} in column {name} is read as a value. If it marks a missing one, "
                f"say so with --missing={extreme:.10g} (in Python, missing=)."
            )


def _is_code(extreme: float, values: Float[np.ndarray, " T"]) -> bool:
    """Whether a column's least or greatest value is too far from the rest to be a reading."""
    if extreme in _USUAL_CODES:
        others = values[~np.isin(values, _USUAL_CODES)]
        if not (abs(others) > abs(extreme) / 2).any():
            return True
    typical = bool(_CODE.fullmatch(f"{extreme:.10g}"))
    # Zero is what a meter reads when the plant is off.
    if not (typical or extreme and extreme.is_integer()) or np.count_nonzero(values == extreme) < 2:
        return False
    others = values[(values != extreme) & np.isfinite(values)]
    if not len(others):
        return typical and abs(extreme) >= 99
    with np.errstate(over="ignore"):
        gap, spread = float(abs(others - extreme).min()), float(np.ptp(others))
    if typical:
        return gap > max(spread, abs(extreme) / 4)
    # A switch or a set point has few levels, far apart. Readings have many.
    levels = len(np.unique(others[:: len(others) // 1000 + 1]))
    if extreme <= -9 and others.min() >= 0 and levels >= 3:  # as for a quantity with no sign
        return gap > spread / 10
    return levels >= 3 and gap > max(10 * spread, abs(extreme) / 2)


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
