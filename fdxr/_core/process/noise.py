"""The model of the measurement errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block


@dataclass(frozen=True)
class NoiseModel:
    """Independent errors, with one variance for each predictor.

    Scores, predictions and bands get each observation's variance from ``variances``, so
    their kernel needs no change for unequal variances.
    """

    sigma2: Floats  # (predictor,)

    @classmethod
    def from_variables(cls, stored: Mapping[str, Floats]) -> Self:
        return cls(stored["sigma2"])

    def to_variables(self) -> dict[str, Floats]:
        return {"sigma2": self.sigma2}

    def variances(self, block: Block) -> list[Floats]:
        """The error variance of each observation, for each predictor."""
        return [
            np.full(len(curves.time), sigma2)
            for curves, sigma2 in zip(block.curves, self.sigma2, strict=True)
        ]

    def scaled(self, factor: Floats | float) -> Self:
        """The same model, with a multiple of ``sigma2``."""
        return replace(self, sigma2=self.sigma2 * factor)
