"""Smoothing and differentiating dense curves by local quadratics (Savitzky-Golay)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._model.arguments import whole_number
from fdxr._model.labels import Quantity
from fdxr.ragged._time import TimeAxis

_DEGREE = 2
_DEFAULT_WINDOW = 11
# Times may be off an even grid by this share of a step, as rounded wavelengths are.
_UNEVEN = 0.01


@dataclass(frozen=True)
class Derivative:
    """What is done to every curve first. Without a window, nothing is."""

    order: int
    window: int | None
    step: float

    @classmethod
    def on(cls, grid: Floats, derivative: object, window: object) -> Self:
        order = whole_number("derivative", derivative, 0, _DEGREE)
        even, step = np.linspace(grid[0], grid[-1], len(grid), retstep=True)
        if not order and window is None:
            return cls(0, None, float(step))
        if len(grid) <= _DEGREE or np.abs(grid - even).max() > _UNEVEN * step:
            steps = np.diff(grid)
            raise ValueError(
                "derivative and window need three or more equally spaced times, but "
                f"these {len(grid):,} have steps from {steps.min():g} to "
                f"{steps.max():g}. Put the curves on an even grid with ds.interp, or "
                "leave out derivative and window."
            )
        if window is None:
            window = min(_DEFAULT_WINDOW, len(grid) - 1 + len(grid) % 2)
        points = whole_number("window", window, _DEGREE + 1, len(grid))
        if points % 2 == 0:
            raise ValueError(
                f"window must be an odd number of points, so that it has a middle; got "
                f"{points}."
            )
        return cls(order, points, float(step))

    @classmethod
    def from_attrs(cls, grid: Floats, attrs: Mapping[Any, Any]) -> Self:
        return cls.on(grid, attrs["derivative"], attrs["window"] or None)

    def to_attrs(self) -> dict[str, int]:
        return {"derivative": self.order, "window": self.window or 0}

    def quantity(self, curve: Quantity, axis: TimeAxis) -> Quantity:
        """The curve's name, with the units of its derivative."""
        if not self.order or not curve.units:
            return curve
        per = axis.unit or f"[{axis.name}]"
        return replace(curve, units=f"{curve.units} {per}-{self.order}")

    def __call__(self, curves: Floats) -> Floats:
        if self.window is None or not len(curves):
            return curves
        from scipy.signal import savgol_filter

        # The filter's weights cancel only to rounding, which a high level magnifies.
        level = curves[:, :1]
        result = savgol_filter(
            curves - level, self.window, _DEGREE, deriv=self.order, delta=self.step
        )
        return result if self.order else result + level
