"""Anderson acceleration of an iteration on positive vectors."""

import numpy as np

DEPTH = 12


class Anderson:
    """Extrapolates from the latest steps (Walker and Ni, "Anderson acceleration", 2011).

    It works on logarithms, so the result is positive and small entries count as much as large.
    """

    def __init__(self, size: int) -> None:
        self._step_changes = np.empty((DEPTH, size))
        self._image_changes = np.empty((DEPTH, size), np.float32)  # any guess is a valid one
        self._gram = np.zeros((DEPTH, DEPTH))
        self.forget()

    def forget(self) -> None:
        """Start afresh, because the iteration has changed."""
        self._count = 0
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def factors(self, step: np.ndarray, most: float) -> np.ndarray:
        """Return the factors to apply after the iteration's own `step`, a logarithm.

        Their logarithms are held within `most` of 0.
        """
        extra = np.zeros(len(step))
        if self._latest is not None:
            self._remember(step, *self._latest)
            used = min(self._count, DEPTH)
            fit = self._step_changes[:used] @ step
            weights = np.linalg.lstsq(self._gram[:used, :used], fit, rcond=1e-12)[0]
            extra = (-weights.astype(np.float32) @ self._image_changes[:used]).astype(float)
        largest = max(extra.max(), -extra.min())
        if largest > most:
            np.clip(extra, -most, most, out=extra)
        self._latest = step, extra
        return np.exp(extra) if largest > 1e-5 else 1 + extra

    def _remember(self, step: np.ndarray, last_step: np.ndarray, last_extra: np.ndarray) -> None:
        slot = self._count % DEPTH
        change = np.subtract(step, last_step, out=self._step_changes[slot])
        length = np.linalg.norm(change) or 1.0
        change /= length
        np.divide(step + last_extra, length, out=self._image_changes[slot])
        self._count += 1
        used = min(self._count, DEPTH)
        self._gram[slot, :used] = self._gram[:used, slot] = self._step_changes[:used] @ change
