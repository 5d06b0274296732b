"""Cox's partial likelihood with Efron's rule for ties, and its baseline hazard.

The part of a subject's log hazard ratio that its observations do not show is a normal
frailty of known variance. EM replaces it by an offset: the log of its expected
exponential, given how long the subject lasted.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import softmax

from fdxr._core.arrays import Booleans, Floats, Integers
from fdxr._core.regression.likelihood import Information, Likelihood

# Gauss-Hermite quadrature for the expectation of a function of N(0, 1).
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS /= _WEIGHTS.sum()
# Hazard ratios are kept within exp of this either way, so that no sum overflows.
_MAX_LOG_RATIO = 150.0


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each event.

    By Efron's rule, the k-th of d tied events (from 0) finds k / d of each one gone.
    """

    times: Floats  # the distinct times of events
    n_passed: Integers  # (subject,): how many of those times the subject reached
    is_event: Booleans
    tie: Integers  # (event,): its time's position, in increasing order
    gone: Floats  # (event, 1): k / d

    @classmethod
    def of(cls, time: Floats, is_event: Booleans) -> Self:
        times, counts = np.unique(time[is_event], return_counts=True)
        tie = np.repeat(np.arange(len(times)), counts)
        k = np.arange(len(tie)) - (np.cumsum(counts) - counts)[tie]
        n_passed = np.searchsorted(times, time, side="right")
        return cls(times, n_passed, is_event, tie, (k / counts[tie])[:, None])

    def totals(self, values: Floats) -> Floats:
        """Sums of (subject, column) over each event's risk set."""
        size, events = len(self.times) + 1, self.is_event
        leaving = _sums(self.n_passed, values, size)
        at_risk = np.cumsum(leaving[::-1], axis=0)[::-1]
        tied = _sums(self.n_passed[events], values[events], size)
        return at_risk[self.tie + 1] - self.gone * tied[self.tie + 1]

    def accumulated(self, values: Floats) -> Floats:
        """The transpose of ``totals``: sums over the risk sets that hold a subject."""
        size, events = len(self.times) + 1, self.is_event
        sums = np.cumsum(_sums(self.tie + 1, values, size), axis=0)[self.n_passed]
        missed = _sums(self.tie + 1, self.gone * values, size)
        sums[events] -= missed[self.n_passed[events]]
        return sums


@dataclass(frozen=True)
class _CoxInformation:
    """The sum, over events, of the covariance within the risk set.

    That says nothing of the intercept. A last term gives it the information of the
    baseline's level, and changes no other estimate.
    """

    sets: RiskSets
    ratio: Floats  # (subject, 1): the hazard ratios
    totals: Floats  # (event, 1): their sums over the risk sets
    expected: Floats  # (subject, 1): the cumulative hazards

    def times(self, indices: Floats) -> Floats:
        means = self.sets.totals(self.ratio * indices) / self.totals
        centre = self.ratio * self.sets.accumulated(means / self.totals)
        level = means.sum(axis=0) / max(len(means), 1)
        return self.expected * (indices + level) - centre

    def about(self, features: Floats) -> Floats:
        means = self.sets.totals(self.ratio * features) / self.totals
        means -= means.sum(axis=0) / max(len(means), 1)
        information = features.T @ (self.expected * features) - means.T @ means
        return information[None, :, None, :]


@dataclass(frozen=True)
class PartialLikelihood(Likelihood):
    time: Floats
    sets: RiskSets
    offset: Floats  # (subject, 1)

    @classmethod
    def of(cls, time: Floats, is_event: Booleans) -> Self:
        return cls(time, RiskSets.of(time, is_event), np.zeros((len(time), 1)))

    @property
    def loadings(self) -> Floats:
        return np.ones((1, 1))

    def take(self, subjects: Integers) -> Self:
        taken = self.of(self.time[subjects], self.sets.is_event[subjects])
        return replace(taken, offset=self.offset[subjects])

    def loss(self, indices: Floats) -> float:
        ratio = self._ratio(indices)
        of_events = np.log(ratio[self.sets.is_event]).sum()
        return float(np.log(self.sets.totals(ratio)).sum() - of_events)

    def derivatives(self, indices: Floats) -> tuple[Floats, Information]:
        sets, ratio = self.sets, self._ratio(indices)
        totals = sets.totals(ratio)
        expected = ratio * sets.accumulated(1 / totals)
        information = _CoxInformation(sets, ratio, totals, expected)
        return sets.is_event[:, None] - expected, information

    def updated(self, indices: Floats, variance: Floats) -> Self:
        if not variance.any():
            return self
        baseline = self.sets.accumulated(1 / self.sets.totals(self._ratio(indices)))
        frailty = np.sqrt(variance) * _NODES
        ratio = _exp(frailty)
        log_posterior = self.sets.is_event[:, None] * frailty + np.log(_WEIGHTS)
        log_posterior -= baseline * _exp(indices) * ratio
        mean = np.vecdot(softmax(log_posterior, axis=1), ratio)
        return replace(self, offset=np.log(mean)[:, None])

    def baseline(self, indices: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard of index 0 at each time, and the variance of its log.

        That variance leaves out the baseline's level, which the intercept's has.
        """
        sets = self.sets
        steps = 1 / sets.totals(self._ratio(indices))[:, 0]
        hazard = np.cumsum(np.bincount(sets.tie, steps), dtype=float)
        variance = np.cumsum(np.bincount(sets.tie, steps**2)) / hazard**2
        return hazard, np.maximum(variance - 1 / len(steps), 0.0)

    def _ratio(self, indices: Floats) -> Floats:
        return _exp(indices + self.offset)


def event_probability(hazard: Floats, log_ratio: Floats) -> Floats:
    return -np.expm1(-hazard * _exp(log_ratio))


def mean_event_probability(hazard: Floats, mean: Floats, variance: Floats) -> Floats:
    """The mean of ``event_probability`` over a normal log hazard ratio."""
    total, deviation = np.zeros(np.broadcast(hazard, mean).shape), np.sqrt(variance)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        total += weight * event_probability(hazard, mean + node * deviation)
    return np.minimum(total, 1.0)


def _exp(log_ratio: Floats) -> Floats:
    return np.exp(np.clip(log_ratio, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))


def _sums(group: Integers, values: Floats, size: int) -> Floats:
    """The sum of the rows in each group."""
    n = len(group)
    members = sparse.csc_array((np.ones(n), group, np.arange(n + 1)), (size, n))
    return members @ values
