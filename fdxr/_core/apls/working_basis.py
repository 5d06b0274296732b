"""Coordinates for curves, in which their covariance loses little to rounding."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import batches
from fdxr._core.grid import trapezoid_weights

# The variance of spectroscopic curves falls by 1e10 within this many directions.
_N_LEADING = 16
# Curves are processed in batches of this many values, which stay in the CPU's cache.
_BATCH_VALUES = 2**15


@dataclass(frozen=True)
class WorkingBasis:
    """A map from centred curves to vectors with the same inner products.

    In a Gram matrix, rounding error from directions of large variance swamps those of
    small variance. So a curve is stored as its scores on some leading directions,
    followed by its residual from them. The choice of directions affects only rounding.
    """

    mu: Floats
    sqrt_w: Floats  # square roots of the quadrature weights
    directions: Floats  # (direction, time), orthonormal
    has_rest: bool  # whether the curves have a residual from the directions

    @classmethod
    def of_curves(cls, grid: Floats, curves: Floats) -> Self:
        """With no more curves than times, the directions span the curves."""
        parts = batches(len(curves), _BATCH_VALUES // len(grid))
        # Summing departures from one curve keeps a large mean accurate.
        departures = sum((curves[part] - curves[0]).sum(axis=0) for part in parts)
        mu = curves[0] + departures / len(curves)
        sqrt_w = np.sqrt(trapezoid_weights(grid))
        has_rest = len(curves) > len(grid)
        if has_rest:
            curves = curves[:: max(len(curves) // _N_LEADING, 1)][:_N_LEADING]
        directions, _ = np.linalg.qr(((curves - mu) * sqrt_w).T)
        return cls(mu, sqrt_w, directions.T, has_rest and len(grid) > _N_LEADING)

    @classmethod
    def of_moments(cls, grid: Floats, mu: Floats, v_a: Floats) -> Self:
        sqrt_w = np.sqrt(trapezoid_weights(grid))
        _, vectors = np.linalg.eigh(sqrt_w[:, None] * v_a * sqrt_w)
        leading = vectors.T[::-1][:_N_LEADING].copy()
        return cls(mu, sqrt_w, leading, len(grid) > _N_LEADING)

    @property
    def width(self) -> int:
        return len(self.directions) + self.has_rest * len(self.mu)

    def coordinates(self, curves: Floats, order: Integers) -> Floats:
        """The coordinates of ``curves[order]``."""
        result = np.empty((len(order), self.width))
        scores, rest = np.split(result, [len(self.directions)], axis=1)
        for batch in batches(len(order), max(_BATCH_VALUES // self.width, _N_LEADING)):
            weighted = curves[order[batch]]
            weighted -= self.mu
            weighted *= self.sqrt_w
            scores[batch] = weighted @ self.directions.T
            if self.has_rest:
                np.subtract(weighted, scores[batch] @ self.directions, out=rest[batch])
        return result

    def functions(self, coordinates: Floats) -> Floats:
        """The functions with these coordinates, which lie along the last axis."""
        scores, rest = np.split(coordinates, [len(self.directions)], axis=-1)
        if not self.has_rest:
            return np.tensordot(scores, self.directions, 1) / self.sqrt_w
        # Residuals are orthogonal to the directions, so drop that part of ``rest``.
        scores = scores - np.tensordot(rest, self.directions.T, 1)
        return (np.tensordot(scores, self.directions, 1) + rest) / self.sqrt_w
