"""Coordinates for curves, in which their covariance loses little to rounding."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.grid import trapezoid_weights

# Spectra lose ten orders of magnitude of variance within this many directions.
_N_LEADING = 16
# Steps that each read every value are taken together, on this many values at a time.
_CACHED = 2**15


@dataclass(frozen=True)
class WorkingBasis:
    """A map from curves, less their mean, to vectors with the same inner products.

    A sum of squares drowns the small directions in the rounding of the large ones,
    unless those have coordinates of their own. So a curve becomes its scores on some
    leading directions, followed by what these leave of it. The choice of directions
    affects only rounding.
    """

    mu: Floats
    root: Floats  # of the weights of integration
    directions: Floats  # (direction, time), orthonormal
    has_rest: bool  # whether the curves reach beyond the directions

    @classmethod
    def of_curves(cls, grid: Floats, curves: Floats) -> Self:
        """With no more curves than times, the frame is just their span."""
        runs = _runs(len(curves), max(_CACHED // len(grid), 1))
        # Summing departures from one curve keeps a large mean accurate.
        departures = sum((curves[run] - curves[0]).sum(axis=0) for run in runs)
        mu = curves[0] + departures / len(curves)
        root = np.sqrt(trapezoid_weights(grid))
        has_rest = len(curves) > len(grid)
        if has_rest:
            curves = curves[:: max(len(curves) // _N_LEADING, 1)][:_N_LEADING]
        directions, _ = np.linalg.qr(((curves - mu) * root).T)
        return cls(mu, root, directions.T, has_rest and len(grid) > _N_LEADING)

    @classmethod
    def of_moments(cls, grid: Floats, mu: Floats, v_a: Floats) -> Self:
        root = np.sqrt(trapezoid_weights(grid))
        _, vectors = np.linalg.eigh(root[:, None] * v_a * root)
        leading = vectors.T[::-1][:_N_LEADING].copy()
        return cls(mu, root, leading, len(grid) > _N_LEADING)

    @property
    def width(self) -> int:
        return len(self.directions) + self.has_rest * len(self.mu)

    def coordinates(self, curves: Floats, order: Integers) -> Floats:
        """Those of ``curves[order]``."""
        result = np.empty((len(order), self.width))
        scores, rest = np.split(result, [len(self.directions)], axis=1)
        for run in _runs(len(order), max(_CACHED // self.width, _N_LEADING)):
            weighted = curves[order[run]]
            weighted -= self.mu
            weighted *= self.root
            scores[run] = weighted @ self.directions.T
            if self.has_rest:
                np.subtract(weighted, scores[run] @ self.directions, out=rest[run])
        return result

    def functions(self, coordinates: Floats) -> Floats:
        """The functions with these coordinates, which lie along the last axis."""
        scores, rest = np.split(coordinates, [len(self.directions)], axis=-1)
        if not self.has_rest:
            return np.tensordot(scores, self.directions, 1) / self.root
        # No curve's rest lies along the directions, so no fit has seen that part of it.
        scores = scores - np.tensordot(rest, self.directions.T, 1)
        return (np.tensordot(scores, self.directions, 1) + rest) / self.root


def _runs(length: int, step: int) -> list[slice]:
    return [slice(first, first + step) for first in range(0, length, step)]
