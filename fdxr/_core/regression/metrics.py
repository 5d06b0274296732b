"""How well predictions rank and match outcomes. Subjects lie along the last axis."""

import numpy as np

from fdxr._core.arrays import Booleans, Floats, Integers
from fdxr._core.jit import kernel, subroutine


def area_under_roc(score: Floats, outcome: Floats) -> Floats:
    """The chance that a 1 outscores a 0, with half for a tie. NaN is left out."""
    from scipy.stats import rankdata  # Slow to import, and seldom needed.

    score, outcome = np.broadcast_arrays(score, outcome)
    is_known = ~np.isnan(score + outcome)
    ranks = rankdata(np.where(is_known, score, np.inf), axis=-1)
    ones, zeros = (is_known & (outcome == value) for value in (1, 0))
    n_ones, n_pairs = ones.sum(axis=-1), ones.sum(axis=-1) * zeros.sum(axis=-1)
    wins = np.sum(ranks, axis=-1, where=ones) - n_ones * (n_ones + 1) / 2
    return wins / np.where(n_pairs > 0, n_pairs, np.nan)


def concordance(risk: Floats, time: Floats, event: Floats) -> float:
    """Harrell's C: the chance that of two subjects, the one at higher risk fails first.

    A pair counts if one has the event while the other is known to outlast it.
    """
    is_known = ~np.isnan(risk + time + event)
    time, is_event = time[is_known], event[is_known] == 1
    _, rank = np.unique(risk[is_known], return_inverse=True)
    order = np.lexsort((is_event, -time))
    agreeing, n_pairs = _ordered_pairs(rank[order], time[order], is_event[order])
    return agreeing / n_pairs if n_pairs else np.nan


def censoring_weights(time: Floats, event: Floats, horizons: Floats) -> Floats:
    """(horizon, subject): 1 / P(status is known) where it is known, and else 0.

    The probabilities are Kaplan-Meier's for censoring, which follows any tied event.
    """
    is_known = ~np.isnan(time + event)
    times, position = np.unique(time[is_known], return_inverse=True)
    censored = np.bincount(position, 1 - event[is_known], len(times))
    later = len(position) - np.cumsum(np.bincount(position, minlength=len(times)))
    followed = np.r_[1.0, np.cumprod(1 - censored / np.maximum(later + censored, 1))]
    inverse = 1 / np.where(followed > 0, followed, np.inf)
    at_event = inverse[np.searchsorted(times, time, side="left")] * (event == 1)
    at_horizon = inverse[np.searchsorted(times, horizons, side="right")][..., None]
    return np.where(time <= horizons[..., None], at_event, at_horizon) * is_known


def weighted_brier(
    probability: Floats, time: Floats, event: Floats, horizons: Floats
) -> Floats:
    """The Brier score at each horizon, weighted for censoring (Graf et al. 1999)."""
    time, event, horizons = time.ravel(), event.ravel(), np.asarray(horizons)
    squares = np.nan_to_num((time <= horizons[..., None]) - probability) ** 2
    count = np.count_nonzero(~np.isnan(time + event)) or np.nan
    return np.vecdot(squares, censoring_weights(time, event, horizons)) / count


def share_failed(time: Floats, event: Floats, horizon: float) -> float:
    """One less Kaplan and Meier's estimate of survival."""
    (weights,) = censoring_weights(time, event, np.array([horizon]))
    return float(np.mean(weights * (time <= horizon)))


@kernel
def _ordered_pairs(
    rank: Integers, time: Floats, is_event: Booleans
) -> tuple[float, float]:
    """Subjects come latest first, and among ties the censored first.

    A Fenwick tree counts, by rank of risk, those that have outlasted the present one.
    """
    tree = np.zeros(len(rank) + 1, np.int64)
    agreeing, n_pairs, n_added = 0.0, 0.0, 0
    for i in range(len(rank)):
        if not is_event[i]:
            continue
        while time[n_added] > time[i] or not is_event[n_added]:
            node = rank[n_added] + 1
            while node < len(tree):
                tree[node] += 1
                node += node & -node
            n_added += 1
        agreeing += (_count_below(tree, rank[i]) + _count_below(tree, rank[i] + 1)) / 2
        n_pairs += n_added
    return agreeing, n_pairs


@subroutine
def _count_below(tree: Integers, rank: int) -> int:
    count = 0
    while rank > 0:
        count += tree[rank]
        rank -= rank & -rank
    return count
