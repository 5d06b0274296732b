"""The choice of a bandwidth for binned curves and surfaces, and its lower limit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.moments.binned.binning import Bins, Sums
from fdxr._core.moments.binned.penalised import gcv, smoothest_best
from fdxr._core.moments.binned.windows import LocalFit, Window

# Every window of this bandwidth holds all of the data, so none can do better.
_WIDEST = 1.5
# A search stops before the fit is anywhere less certain than one raw value. A given
# bandwidth is refused only when the fit is ten times less certain than that.
MAX_SEARCHED_LEVERAGE = 1.0
_MAX_GIVEN_LEVERAGE = 100.0
# The half-width of the Epanechnikov kernel that has each kernel's variance.
_REACH = {"epanechnikov": 1.0, "gaussian": 5**0.5}


def candidates(kernel: str, n_nodes: int, ratio: float) -> Floats:
    """Bandwidths falling by ``ratio``, from the whole domain to the finest."""
    widest = _WIDEST / _REACH[kernel]
    n_steps = int(np.log(widest / finest(kernel, n_nodes)) / np.log(ratio))
    return widest / ratio ** np.arange(n_steps + 1)


def finest(kernel: str, n_nodes: int) -> float:
    """Below two nodes, a window would show the bins and not the data."""
    return 2 / (n_nodes - 1) / _REACH[kernel]


@dataclass(frozen=True)
class LocalSmoother:
    """The local linear fits of one moment, at any bandwidth."""

    kernel: str
    folds: Sums
    residuals: Bins | None = None  # where ``folds`` holds their products

    def tuned(self, choice: str | float) -> tuple[Floats, float]:
        """The fit on the nodes and its bandwidth: "gcv", "cv", or the one given."""
        if isinstance(choice, str):
            return self._search(by_folds=choice == "cv")
        return _fit(self._window(choice), self._pooled).values[0], choice

    def works(self, bandwidth: float) -> bool:
        """Whether every window has enough distinct times."""
        if bandwidth < finest(self.kernel, self.folds.counts.shape[-1]):
            return False
        leverage = _fit(self._window(bandwidth), self._pooled).leverage
        return bandwidth >= _WIDEST or bool(leverage.max() <= _MAX_GIVEN_LEVERAGE)

    def smallest(self) -> float:
        """The smallest bandwidth that works, by bisection: leverage falls with it."""
        fails, works = 1e-4, _WIDEST
        while works > 1.002 * fails:
            middle = float(np.sqrt(fails * works))
            if self.works(middle):
                works = middle
            else:
                fails = middle
        return works

    @cached_property
    def _pooled(self) -> Sums:
        return self.folds.pooled()

    def _window(self, bandwidth: float) -> Window:
        return Window(self.kernel, bandwidth, self.folds.counts.shape[-1])

    def _search(self, by_folds: bool) -> tuple[Floats, float]:
        """Try every second candidate, and then the two beside the best."""
        bandwidths = candidates(self.kernel, self.folds.counts.shape[-1], ratio=1.25)
        scores = np.full(len(bandwidths), np.inf)
        fits = {}

        def attempt(index: int) -> bool:
            window = self._window(bandwidths[index])
            fit = _fit(window, self._pooled)
            if index > 0 and fit.leverage.max() > MAX_SEARCHED_LEVERAGE:
                return False
            fits[index] = fit.values[0]
            scores[index] = self._cv(window) if by_folds else self._gcv(window, fit)
            return True

        for index in range(0, len(bandwidths), 2):
            if not attempt(index):
                break
        best = int(smoothest_best(scores, self._pooled.squares[0]))
        for index in (best - 1, best + 1):
            if 0 <= index < len(bandwidths):
                attempt(index)
        best = int(smoothest_best(scores, self._pooled.squares[0]))
        return fits[best], float(bandwidths[best])

    def _cv(self, window: Window) -> Floats:
        return _misfit(_fit(window, self.folds.complements()).values, self.folds)

    def _gcv(self, window: Window, fit: LocalFit) -> Floats:
        counts = self._pooled.counts[0]
        influence = fit.leverage[0] * counts
        correlated = 0.0
        if self.residuals is not None:
            correlated = _correlated_degrees(window, influence, self.residuals)
        misfit = _misfit(fit.values, self._pooled)
        return gcv(misfit, influence.sum(), counts.sum(), correlated)


def _fit(window: Window, data: Sums) -> LocalFit:
    fit = window.curve if data.counts.ndim == 2 else window.surface
    return fit(data.counts, data.sums)


def _misfit(fitted: Floats, data: Sums) -> Floats:
    """The residual sum of squares."""
    explained = 2 * np.vdot(fitted, data.sums) - np.vdot(fitted * data.counts, fitted)
    return data.squares.sum() - explained


def _correlated_degrees(window: Window, influence: Floats, bins: Bins) -> float:
    """The degrees of freedom of a surface, given that products share their subjects.

    The covariance of the products at (s, t) and (u, v) is about V(s, u) V(t, v). So a
    product's covariance with its window is the product of its two factors' with theirs.
    """
    pair_counts, products = bins.products.counts[0], bins.products.sums[0]
    counts = bins.values.counts[0] + 1e-9
    variance = bins.squared_residuals[0] / counts
    with_window = variance + np.sum(window.powers[0] * products, axis=0) / counts
    total_variance = variance @ pair_counts @ variance + 1e-20
    return with_window @ influence @ with_window * pair_counts.sum() / total_variance
