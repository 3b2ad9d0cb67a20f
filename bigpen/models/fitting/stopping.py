"""Where the held-out scores say that a path should end: early, or past the end of its grid.

Both rules read only the scores up to the λ that they judge. So a path has the same length however
it was cut into stretches, and also when it is resumed.
"""

from dataclasses import dataclass

import numpy as np

# The score has turned once it has been clearly worse than the best for this many λ values in a row.
_CONFIRMATIONS = 3
# Clearly worse is by this many standard errors of the folds' own differences, and by this share of
# the score's standard error. The first tells it from noise, and the second from a plateau.
_PAIRED_ERRORS, _PLAIN_ERRORS = 1.5, 0.3
# A ridge path is smooth, and its steps are wide. There one λ that is this much worse is enough.
_SMOOTH_PLAIN_ERRORS = 0.05
# A turn is usually clear this many λ values after the best. If not, it is looked for again
# after so many more.
_USUAL_DELAY, _LATE_STEP = 9, 4
# A grid grows by this many λ values at a time, to at most this multiple of its length.
_EXTENSION, _LONGEST = 10, 6
# A score that gains less than this share of its standard error in those is on a plateau.
_LEAST_GAIN = 1e-3


@dataclass(frozen=True)
class Curve:
    """The (fold, λ) costs that are known so far. Lower is better."""

    costs: np.ndarray
    weights: np.ndarray  # of the folds
    is_smooth: bool = False

    def turning_point(self) -> int | None:
        """The number of λ values after which the score has clearly turned, if it has."""
        mean = self._mean(self.costs)
        is_best = mean < np.minimum.accumulate(np.append(np.inf, mean[:-1]))
        best = np.maximum.accumulate(np.where(is_best, np.arange(len(mean)), 0))
        differences = self.costs - self.costs[:, best]
        least = np.maximum(
            _PAIRED_ERRORS * self._error(differences), _PLAIN_ERRORS * self._error(self.costs)[best]
        )
        if self.is_smooth:
            is_worse = mean - mean[best] > _SMOOTH_PLAIN_ERRORS * self._error(self.costs)[best]
            return int(np.argmax(is_worse)) + 1 if is_worse.any() else None
        in_a_row = 0
        for k, is_clear in enumerate((self._mean(differences) > least).tolist()):
            in_a_row = in_a_row + 1 if is_clear else 0
            if in_a_row >= _CONFIRMATIONS and mean[k] > mean[k - _CONFIRMATIONS + 1]:
                return k + 1
        return None

    def expected_turn(self) -> int | None:
        """Where the turn will probably be clear, if that is past the known scores.

        The last λ values are the dearest, so a round should not go far beyond it.
        """
        known = self.costs.shape[1]
        best = int(np.argmin(self._mean(self.costs))) if known else 0
        if not best + 1 < known < best + 2 * _USUAL_DELAY:
            return None
        # A turn that is late is still near, unless the score lies on a plateau.
        return best + _USUAL_DELAY if known < best + _USUAL_DELAY else known + _LATE_STEP

    def extended_length(self, planned: int) -> int:
        """The grid's length, with more λ values for as long as the best is among its last."""
        length = planned
        while _EXTENSION < length <= min(self.costs.shape[1], _LONGEST * planned - _EXTENSION):
            best = int(np.argmin(self._mean(self.costs[:, :length])))
            if best < length - _CONFIRMATIONS or self.has_levelled_off(length):
                break
            length += _EXTENSION
        return length

    def has_levelled_off(self, length: int) -> bool:
        """Whether the last of so many λ values gain next to nothing, and less than those before.

        Under a strong ridge term the first gains are tiny too, but they grow.
        """
        places = np.maximum(length - 1 - _EXTENSION * np.arange(3), 0)
        last, earlier, earliest = self._mean(self.costs[:, places])
        least = _LEAST_GAIN * self._error(self.costs[:, length - 1])
        return bool(earlier - last <= min(least, max(earliest - earlier, 0)))

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return self.weights @ values / self.weights.sum()

    def _error(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self._mean((values - self._mean(values)) ** 2) / (len(self.weights) - 1))
