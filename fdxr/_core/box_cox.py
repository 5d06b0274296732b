"""Power transforms of skewed values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fdxr._core.arrays import Booleans, Floats


@dataclass(frozen=True)
class BoxCox:
    """(x^power - 1) / power, which is log x at power 0.

    ``is_plain`` leaves out the shift and the divisor, as for a square root.
    """

    power: float
    is_plain: bool = False

    def admits(self, x: Floats) -> Booleans:
        """Which values have a transform. Missing ones do, and stay missing."""
        return ~(x < 0 if self.power > 0 else x <= 0)

    @property
    def requirement(self) -> str:
        return "zero or more" if self.power > 0 else "above zero"

    def forward(self, x: Floats) -> Floats:
        if self.is_plain:
            return x**self.power
        with np.errstate(divide="ignore"):
            log = np.log(x)
        return np.expm1(self.power * log) / self.power if self.power else log

    def inverse(self, z: Floats) -> Floats:
        """Beyond the transform's range this is 0, or infinity for a negative power."""
        with np.errstate(divide="ignore", over="ignore"):
            if not self.power:
                return np.exp(z)
            base = z if self.is_plain else 1 + self.power * z
            return np.maximum(base, 0.0) ** (1 / self.power)

    def untransformed(self, interval: Mapping[str, Floats]) -> dict[str, Floats]:
        """A prediction and its interval, back on the original scale.

        The prediction becomes a median. The standard error becomes half of the range
        that one standard error either way covers.
        """
        centre, error = interval["prediction"], interval["standard_error"]
        with np.errstate(invalid="ignore"):  # A negative power can reach infinity.
            spread = self.inverse(centre + error) - self.inverse(centre - error)
        back = {key: self.inverse(values) for key, values in interval.items()}
        return back | {"standard_error": spread / 2}

    def derivative(self, x: Floats) -> Floats:
        """Of ``forward``."""
        with np.errstate(divide="ignore"):
            return x ** (self.power - 1) * (self.power if self.is_plain else 1.0)

    @property
    def name(self) -> str:
        """As the user gives it."""
        return "sqrt" if self.is_plain else repr(self.power) if self.power else "log"

    def label(self, what: str) -> str:
        """The transform of a name or a unit, as in ``log(bili)``."""
        if self.is_plain or not self.power:
            return f"{self.name}({what})"
        return f"boxcox({what}, {self.power:g})"
