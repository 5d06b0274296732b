"""What the user asks of cumulative slicing. It is checked before any smoothing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.fcs.regression import SlicedRegression
from fdxr._core.process.expansion import KarhunenLoeve
from fdxr._messages import require_choice, warn
from fdxr._model.arguments import MAX_COMPONENTS, component_counts, whole_number
from fdxr._model.estimation import TrainingData
from fdxr._model.labels import ModelVariables
from fdxr._model.regression import fit_responses
from fdxr._model.response import Folds, Response
from fdxr.exceptions import ComponentsWarning

# Every fold refits each link from the subjects themselves, not from sums.
MAX_FOLDS = 1_000
MAX_DIRECTIONS = 20
# The kernel's eigenvalues fall at least as 1 / k^2, so later ones are mostly noise.
_DEFAULT_DIRECTIONS = 5
# Smooth curves keep most of their variance in a few eigenfunctions, and may need more.
_DEFAULT_TRUNCATIONS = 10, 30


@dataclass(frozen=True)
class Slicing:
    """A count or a cap is None where it is left to the data."""

    n_components: int | None
    max_components: int | None
    n_eigenfunctions: int | None
    max_eigenfunctions: int | None
    link: str
    weight: Callable[[Floats], Any] | None
    shrink: bool

    @classmethod
    def read(
        cls,
        n_components: object,
        max_components: object,
        n_eigenfunctions: object,
        max_eigenfunctions: object,
        link: str,
        weight: Any,
        shrink: bool,
        folds: Folds,
    ) -> Self:
        count, cap = component_counts(n_components, max_components)
        kept, most_kept = _eigenfunction_counts(n_eigenfunctions, max_eigenfunctions)
        require_choice("link", link, ("additive", "surface"))
        require_choice("shrink", shrink, (True, False))
        if link == "surface" and cap is not None and cap > 2:
            raise ValueError(
                f"link='surface' joins two indices, not {cap}. Ask for at most two "
                "components, or for link='additive'."
            )
        if cap is not None:
            keyword = "n_components" if max_components is None else "max_components"
            whole_number(keyword, cap, 0, MAX_DIRECTIONS)
        if count is not None and most_kept is not None and count > most_kept:
            raise ValueError(
                f"n_components={count} directions need as many eigenfunctions, and "
                f"there are only {most_kept}. Raise n_eigenfunctions, or its cap."
            )
        if weight is not None and not callable(weight):
            raise TypeError(
                "weight must be a function of the response, such as lambda y: y > 0; "
                f"got {type(weight).__name__}."
            )
        if len(folds) > MAX_FOLDS:
            raise ValueError(
                f"fcs takes up to {MAX_FOLDS:,} folds, and cv gives {len(folds):,}. "
                "With so many subjects, cv=10 chooses as well."
            )
        return cls(count, cap, kept, most_kept, link, weight, shrink)

    def fit(
        self,
        data: TrainingData,
        expansion: KarhunenLoeve,
        response: Response,
        folds: Folds,
    ) -> ModelVariables:
        regression = self._regression(expansion, data.n_subjects, len(folds))
        if (self.n_eigenfunctions or 0) > regression.max_truncation:
            warn(
                f"The covariance has only {expansion.rank} eigenfunctions, fewer "
                f"than n_eigenfunctions={self.n_eigenfunctions}. The fit uses them all.",
                ComponentsWarning,
                about="n_eigenfunctions",
            )
        designs = data.blocks.map(regression.design, folds.index)
        size, kept = regression.size, regression.max_truncation
        has_room = {
            "components": size < kept and not regression.is_surface,
            "eigenfunctions": kept < expansion.rank and not self.n_eigenfunctions,
        }
        capped = [what for what, could_rise in has_room.items() if could_rise]
        weight = "uniform" if self.weight is None else "given"
        attrs = {"link": self.link, "weight": weight, "shrink": int(self.shrink)}
        arrays = fit_responses(response, designs, regression, self.n_components, capped)
        return ModelVariables(arrays, attrs)

    def _regression(
        self, expansion: KarhunenLoeve, n_subjects: int, n_folds: int
    ) -> SlicedRegression:
        most_kept = self.max_eigenfunctions
        if not expansion.rank:
            raise ValueError(
                "The covariance v_a is zero: the curves differ only by noise, so they "
                "have no direction. Choose another predictor, or other moments."
            )
        if most_kept is None:
            usual = int(np.clip(expansion.n_explaining(0.95), *_DEFAULT_TRUNCATIONS))
            most_kept = max(usual, self.n_components or 0)
        most_kept = min(most_kept, expansion.rank)
        kept = self.n_eigenfunctions and min(self.n_eigenfunctions, most_kept)

        size = self.max_components
        if size is None:
            size = 2 if self.link == "surface" else min(_DEFAULT_DIRECTIONS, most_kept)
        return SlicedRegression(
            expansion,
            n_subjects,
            n_folds,
            size,
            most_kept,
            self.n_components,
            kept,
            self.link == "surface" and size == 2,
            partial(_weights, self.weight),
            self.shrink,
        )


def _eigenfunction_counts(count: object, cap: object) -> tuple[int | None, int | None]:
    kept = most = None
    if count is not None:
        kept = most = whole_number("n_eigenfunctions", count, 1, MAX_COMPONENTS)
    if cap is not None:
        most = whole_number("max_eigenfunctions", cap, 1, MAX_COMPONENTS)
        if kept is not None and kept > most:
            raise ValueError(
                f"n_eigenfunctions={kept} is above max_eigenfunctions={most}. Give "
                "only one of them, or raise max_eigenfunctions."
            )
    return kept, most


def _weights(function: Callable[[Floats], Any] | None, y: Floats) -> Floats:
    """The user's function sees the values that are not missing, in a flat array."""
    seen = ~np.isnan(y)
    weights = seen.astype(float)
    if function is None or not seen.any():
        return weights
    given = np.asarray(function(y[seen]), float)
    if given.shape not in ((), (np.count_nonzero(seen),)):
        raise ValueError(
            "weight must return one number for each value of the response; for "
            f"{np.count_nonzero(seen):,} it returned the shape {given.shape}."
        )
    if not np.all(np.isfinite(given) & (given >= 0)):
        raise ValueError("weight must return numbers that are finite and not negative.")
    weights[seen] = given
    return weights
