"""Growing a basis until the answer stands still.

One real shift serves for about a decade of speeds on either side. The shifts form a ladder that
starts near the sample rate, and gains a rung wherever many poles lie beyond its end. In each round,
every rung adds a block to the basis.
"""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from .._linalg.sparse_lu import Factors
from .._model.progress import Progress
from .sparse_equation import SINGULAR
from .sparse_krylov import Basis
from .sparse_ports import Small

_KEPT_FACTORS = 4e9  # bytes; any further factors are made again at each visit
_BLOCKS_IF_REMADE = 4  # a factorisation costs about as much as these
_FEW_POLES = 6  # as many as a free body has at zero


@dataclasses.dataclass
class _Rung:
    shift: float
    points: list[complex]  # where the residuals are taken
    factors: Factors | None = None
    is_done: bool = False  # it has nothing left to add


class Ladder:
    def __init__(
        self, basis: Basis, first_shift: float, discrete: bool, progress: Progress
    ) -> None:
        self.basis, self.discrete, self.progress = basis, discrete, progress
        self.spacing = 100 ** (1 / basis.polynomial.degree)
        self.lowest = self.highest = first_shift
        self.rungs, self.chases = [self._rung(first_shift)], 0
        if discrete:  # the spectrum has a second end, at z = -1
            near = self._rung(first_shift / 10)
            self.rungs.append(_Rung(-2 - near.shift, [-2 - point for point in near.points]))

    def grow(
        self,
        answer: Callable[[], Small],
        distance: Callable[[Small, Small], float],
        aim: Callable[[], float],
    ) -> float:
        """Until a round changes the `answer` by no more than the `aim`, or the basis is full.

        Gives the last round's change. A round gains far more than half, so that bounds the rest.
        """
        basis, latest, changes = self.basis, None, [np.inf]
        while basis.width < basis.room:
            # Judging costs the cube of the width, so it waits for a tenth more vectors.
            enough = 1.1 * basis.width
            while (added := sum(map(self._visit, self.rungs))) and basis.width < enough:
                pass
            if basis.is_complete:
                return 0.0
            earlier, latest = latest, answer()
            changes.append(np.inf if earlier is None else distance(earlier, latest))
            self.progress(f"condensing: {basis.width} vectors, last change {changes[-1]:.0e}")
            # One small change may be luck, so the one before must be small too.
            still = changes[-1] <= aim() and (changes[-2] <= 300 * aim() or not added)
            if basis.width == basis.room:  # a round that was cut short proves nothing
                return max(changes[-2:])
            if still or not (
                self._extend_towards(latest.poles) or added or earlier is None or changes[-1]
            ):
                break
        return changes[-1]

    def _extend_towards(self, poles: np.ndarray) -> bool:
        """Add a rung beyond either end, if it would have more than a few poles to itself."""
        speeds, reach, count = abs(poles), self.spacing**0.5, len(self.rungs)
        degree = self.basis.polynomial.degree
        # Any lower, and the shift is lost in the round-off of the stiffness.
        floor = np.median(self.basis.polynomial.speeds) * 1e-11 ** (1 / degree)
        below = speeds < self.lowest / reach
        many = below.sum() > _FEW_POLES * degree
        # A few slow poles get two rungs. More would only chase a pole at zero.
        if (many or below.any() and self.chases < 2) and self.lowest / self.spacing > floor:
            self.chases += not many
            self.lowest /= self.spacing
            self.rungs.append(self._rung(self.lowest))
        above = (speeds > self.highest * reach) & (speeds < self.highest * reach**5)
        if above.sum() > _FEW_POLES * degree and not self.discrete:
            self.highest *= self.spacing
            self.rungs.append(self._rung(self.highest))
        return len(self.rungs) > count

    def _rung(self, shift: float) -> _Rung:
        return _Rung(shift, [shift * self.spacing**side * (0.1 + 1j) for side in (-0.4, 0.4)])

    def _visit(self, rung: _Rung) -> int:
        if rung.is_done or self.basis.width == self.basis.room:
            return 0
        factors = rung.factors or self._factorise(rung.shift)
        held = sum(other.factors.nbytes for other in self.rungs if other.factors)
        kept = rung.factors is not None or held + factors.nbytes <= _KEPT_FACTORS
        added = [
            self.basis.extend(factors, rung.points) for _ in range(1 if kept else _BLOCKS_IF_REMADE)
        ]
        rung.is_done = not added[-1]
        rung.factors = factors if kept and not rung.is_done else None
        return sum(added)

    def _factorise(self, shift: float) -> Factors:
        self.progress(f"condensing: factorising at a speed of {abs(shift):.2g}")
        for nudge in (1, 1.37):  # an unstable pole could lie at the shift itself
            with contextlib.suppress(np.linalg.LinAlgError):
                return Factors(self.basis.polynomial.at(shift * nudge))
        raise ValueError(SINGULAR)
