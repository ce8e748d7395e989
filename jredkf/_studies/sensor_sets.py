"""The steady error of the targets, for many sets of sensors at once.

A candidate's noise is independent of the others', so it only adds c'c / r to the information of a
step. The search runs in NumPy, since each of its batches has another size.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from .._linalg.covariance import thin_factor
from .._linalg.riccati import recursion_limit
from .._runtime.terminal import Progress

Matrix = Float[np.ndarray, "n n"]
_BATCH_ENTRIES = 2**17  # of one array, so that a batch stays in the cache
_MOST_DOUBLINGS = 50
_FAINT = 1e-8  # of the best candidate's information; in amplitude, far above round-off
_UNSEEN = 1e-13  # likewise, and a thousand times its round-off
Set = tuple[int, ...]
_WORK = 6e8  # sets times n³, which take about ten seconds
_LEAST_STATES = 20  # below this, a set's cost is overhead
_LEAST_TRIED = 16  # candidates for one place, however large the model
_MOST_STARTS = 24


class Errors:
    """For the recursion P ← Q + A (P⁻¹ + information)⁻¹ A', with the `unstable` modes first."""

    def __init__(
        self,
        A: Matrix,
        Q: Matrix,
        kept: Matrix,
        candidates: Float[np.ndarray, "c n"],
        targets: Float[np.ndarray, "q n"],
        unstable: int,
    ) -> None:
        """`kept` is the information of sensors already fitted, and `candidates` are whitened."""
        self.A, self.Q, self.candidates, self.weight = A, Q, candidates, targets.T @ targets
        # A faint sensor on each unstable mode makes a blind set very bad, but still comparable.
        best = np.max(candidates**2, axis=0) + np.diag(kept)
        self.kept = kept + np.diag(_FAINT * best * (np.arange(len(A)) < unstable))
        # Hautus's test needs each unstable pole's eigenvectors, in units of the best candidate.
        self._kept_alone, units = kept, np.sqrt(np.where(best > 0, best, 1))[:unstable]
        self._modes = [
            V / units[:, None]
            for V in _eigenspaces(A[:unstable, :unstable] * units[:, None] / units)
        ]
        self.known: dict[tuple[int, ...], float] = {}

    def __call__(self, sets: list[tuple[int, ...]]) -> Float[np.ndarray, " sets"]:
        """Of sets of one size."""
        keys = [tuple(sorted(chosen)) for chosen in sets]
        new = list(dict.fromkeys(k for k in keys if k not in self.known))
        batch = max(_BATCH_ENTRIES // self.A.size, 1)
        for first in range(0, len(new), batch):
            some = new[first : first + batch]
            members = np.array(some, int).reshape(len(some), -1)
            errors = np.sum(self._filtered(members)[0] * self.weight, axis=(1, 2))
            # Blind sets rank last, by how much they miss and then by their error.
            rank = np.log1p(np.nan_to_num(abs(errors), nan=1e300)) / 1e3
            errors = np.where(blind := self.unseen(members), 1e300 * (blind + rank), errors)
            self.known.update(zip(some, np.nan_to_num(errors, nan=np.inf), strict=True))
        return np.array([self.known[key] for key in keys])

    def unseen(self, sets: Int[np.ndarray, "sets count"]) -> Int[np.ndarray, " sets"]:
        """How many unstable directions each set cannot see."""
        count, rows = np.zeros(len(sets), int), self.candidates[sets]
        for V in self._modes:
            k = len(V)
            seen = V.conj().T @ (self._kept_alone[:k, :k] + rows[..., :k].mT @ rows[..., :k]) @ V
            count += np.sum(np.linalg.eigvalsh(seen) < _UNSEEN, axis=1)
        return count

    @np.errstate(all="ignore")  # a mode that no candidate sees overflows
    def _filtered(self, sets: Int[np.ndarray, "sets count"]) -> tuple[Any, Any]:
        """The filtered covariances, and the information of a step."""
        rows = self.candidates[sets]
        information = self.kept + rows.mT @ rows
        P = recursion_limit(self.A.T, information, self.Q, _MOST_DOUBLINGS)
        return np.linalg.solve(np.eye(len(self.A)) + P @ information, P), information

    @np.errstate(all="ignore")
    def screen(
        self, chosen: tuple[int, ...]
    ) -> tuple[Float[np.ndarray, " c"], Float[np.ndarray, "c n"]]:
        """A guess of what each candidate would gain, and unit vectors for what each would see.

        The gain of a faint sensor is exact. That of a clear one saturates, here as if it read a
        first-order process.
        """
        P, information = (M[0] for M in self._filtered(np.array([chosen], int).reshape(1, -1)))
        if not np.isfinite(P).all():
            return np.zeros(len(self.candidates)), self.candidates
        loop, C = self.A - P @ information @ self.A, self.candidates
        shared, later = C @ P, self.weight
        if self.unseen(np.array([chosen], int).reshape(1, -1)).any():  # that comes first
            later = np.diag(np.diag(self.kept - self._kept_alone))
        signal = np.maximum(np.sum(shared * C, axis=1), np.finfo(float).tiny)
        lasting = signal.copy()  # the sum of the error's squared autocovariances, over its variance
        for doubling in range(_MOST_DOUBLINGS):
            lasting += 2**doubling * np.sum(shared @ loop.T * C, axis=1) ** 2 / signal / 2
            later, loop = later + loop.T @ later @ loop, loop @ loop
            if not abs(loop).max() > 1e-6:
                break
        gain = np.sum(shared @ later * shared, axis=1) / (0.5 + np.sqrt(0.25 + lasting)) ** 2
        return np.nan_to_num(gain), C @ thin_factor((P + P.T) / 2) / np.sqrt(signal)[:, None]


def _eigenspaces(A: Matrix) -> list[Any]:
    """Of each pole, to half the digits, since round-off scatters a repeated one."""
    spaces = []
    for pole in np.linalg.eigvals(A):
        _, values, rows = scipy.linalg.svd(A - pole * np.eye(len(A)))
        null = values <= 1e-8 * values[0] + 1e-12
        spaces.append(rows[null | (np.arange(len(A)) == len(A) - 1)].conj().T)
    return spaces


def best_sets(errors: Errors, count: int, progress: Progress) -> Iterator[Set]:
    """Of 1 to `count` sensors. Half of the work goes to the last."""
    c, rng = len(errors.candidates), np.random.default_rng(0)
    affordable, best = _WORK / max(len(errors.A), _LEAST_STATES) ** 3, ()  # type: tuple[float, Set]
    for size in range(1, count + 1):
        progress(f"placing {size} of {count} sensors")
        share = affordable / 2 / (1 if size == count else count - 1)
        if math.comb(c, size) <= share:
            sets = list(itertools.combinations(range(c), size))
            yield (best := sets[int(errors(sets).argmin())])
            continue
        tried, spent = max(int(share / size / 8), _LEAST_TRIED), len(errors.known)
        best = _swapped(errors, _completed(errors, best, tried), tried)
        for _ in range(_MOST_STARTS * (size > 1)):
            if len(errors.known) - spent > share:
                break
            # Single swaps have stalled, so two sensors are moved at once.
            start = tuple(rng.permutation(best)[2:].tolist())
            start += (int(rng.choice(np.setdiff1d(np.arange(c), best))),)
            rival = _swapped(errors, _completed(errors, start, tried), tried)
            best = rival if errors([rival]) < errors([best]) else best
        yield best


def _swapped(errors: Errors, chosen: Set, tried: int) -> Set:
    """Each sensor in turn moves to the best place, until none does."""
    unmoved = 1  # the last has just been placed
    while unmoved < len(chosen):
        moved = _completed(errors, chosen[1:], tried, chosen[0])
        unmoved, chosen = unmoved + 1 if moved[-1] == chosen[0] else 1, moved
    return chosen


def _completed(errors: Errors, chosen: Set, tried: int, incumbent: int | None = None) -> Set:
    """With the best further sensor, among about `tried` that are evaluated exactly."""
    free = np.setdiff1d(np.arange(len(errors.candidates)), chosen)

    def best_among(options: list[int]) -> int:
        return options[int(errors([(*chosen, option) for option in options]).argmin())]

    options = [] if incumbent is None else [incumbent]
    if len(free) <= tried:
        return (*chosen, best_among(options + free.tolist()))
    gains, views = (M[free] for M in errors.screen(chosen))
    options += free[np.argsort(-gains)[: tried // 8]].tolist()
    unlike = np.ones(len(free))
    for _ in range(tried // 4):  # the best guesses crowd together, so these are spread out
        pick = int(np.argmax(gains * unlike))
        options.append(int(free[pick]))
        unlike = np.minimum(unlike, 1 - (views @ views[pick]) ** 2)
    best, last = best_among(options), None
    while best != last:  # uphill, among those that see much the same
        alike = np.argsort(-abs(views @ views[np.searchsorted(free, best)]))[: tried // 2]
        best, last = best_among([best, *free[alike].tolist()]), best
    return (*chosen, best)
