"""Replicates: a subject's readings at one visit, which often share part of their error.

Taken as independent, they make the noise seem small and the curves seem to wiggle. The
mean of each visit has independent errors again.
"""

from dataclasses import replace

import numpy as np

from fdxr._core.arrays import Floats, Integers
from fdxr._core.curves import Block, Curves

# Shares of the domain: replicates are closer than the first, and the other gaps are
# typically wider than the second.
_CLOSE, _APART = 1e-4, 1e-2
# Replicates matter if this share of the rows follow another, and at least this many.
_SHARE, _FEWEST = 0.1, 20
# With no more times than this, the covariance can hold each visit's shared error.
_FEW_TIMES = 14
# They are averaged if their shared error has this many times the variance of their own.
_SHARED = 1.5


def replicate_windows(sample: Block, width: float) -> Floats:
    """For each predictor, the gap within which rows are replicates. Zero if few are."""

    def has_replicates(curves: Curves) -> bool:
        begin, end = curves.gaps()
        gaps = (end - begin) / width
        others = gaps[gaps > _CLOSE]
        return bool(
            len(gaps) - len(others) >= max(_SHARE * len(curves.time), _FEWEST)
            and len(others) > 0
            and np.median(others) > _APART
            and len(np.unique(curves.time)) > _FEW_TIMES
        )

    return _CLOSE * width * np.array(list(map(has_replicates, sample.curves)))


def share_errors(curves: Curves, window: float, noise_of_means: float) -> bool:
    """Whether the visits' means are far noisier than their replicates explain."""
    visit = _visits(curves, window)
    sizes = np.bincount(visit)
    within = curves.value - (np.bincount(visit, curves.value) / sizes)[visit]
    own = within @ within / max(len(visit) - len(sizes), 1)
    return bool(noise_of_means - own * np.mean(1 / sizes) > _SHARED * own)


def averaged(block: Block, windows: Floats) -> Block:
    """Each row with its visit's mean time and value, so that replicates are repeats."""
    pairs = zip(block.curves, windows, strict=True)
    curves = tuple(
        _averaged(each, window) if window else each for each, window in pairs
    )
    return replace(block, curves=curves)


def _averaged(curves: Curves, window: float) -> Curves:
    visit = _visits(curves, window)
    sizes = np.bincount(visit)[visit]

    def mean(values: Floats) -> Floats:
        return np.bincount(visit, values)[visit] / sizes

    known = curves.known_variance
    known = None if known is None else mean(known) / sizes
    return Curves(curves.start, mean(curves.time), mean(curves.value), known)


def _visits(curves: Curves, window: float) -> Integers:
    """The number of each row's visit, counting through all the subjects."""
    order = curves.order()
    is_first = np.diff(curves.time[order], prepend=-np.inf) > window
    is_first[curves.start[:-1][curves.counts > 0]] = True
    visit = np.empty_like(order)
    visit[order] = np.cumsum(is_first) - 1
    return visit
