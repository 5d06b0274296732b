"""Draw a design's subjects, a batch at a time, with the oracle's predictions."""

from collections import defaultdict
from numbers import Integral

import numpy as np
import xarray as xr

from fdxr._core.arrays import Floats, Integers
from fdxr.ragged._layout.assemble import assemble, mark_time_series
from fdxr.simulate._design import Design
from fdxr.simulate._oracle import best_predictions, mean_response
from fdxr.simulate._truth import population_truth

# Values of eigenfunctions in a batch. A change gives every seed other data.
_BATCH_VALUES = 2**18

_LONG_NAMES = {
    "y": "response",
    "z": "covariate",
    "signal": "mean of the response given the whole curve",
    "oracle": "best prediction given the true moments",
    "true_score": "true score",
    "oracle_score": "best score given the true moments",
}


def draw(
    design: Design,
    n_subjects: int,
    n_points: int | tuple[int, int],
    seed: int | np.random.Generator,
    truth: bool,
) -> xr.Dataset:
    """A ragged sample. The data are the same with and without ``truth``."""
    if not isinstance(n_subjects, Integral):
        raise TypeError(f"n_subjects must be an integer; got {n_subjects!r}.")
    if n_subjects < 1:
        raise ValueError(f"n_subjects must be at least 1; got {n_subjects}.")
    fewest, most = point_range(n_points)
    rng = np.random.default_rng(seed)
    counts = rng.integers(fewest, most, n_subjects, endpoint=True)

    n_rows = int(counts.sum())
    along_obs = {name: np.empty(n_rows) for name in ("time", *design.predictors)}
    per_subject = defaultdict(list)
    step = max(1, _BATCH_VALUES // (most * len(design.eigenvalues)))
    row = 0
    for first in range(0, n_subjects, step):
        batch = counts[first : first + step]
        observations, subjects = _draw_batch(design, batch, most, rng, truth)
        rows = slice(row, row := row + batch.sum())
        for name, values in observations.items():
            along_obs[name][rows] = values
        for name, values in subjects.items():
            per_subject[name].append(values)

    data = xr.Dataset(
        {name: ("obs", values) for name, values in along_obs.items()},
        {"subject": np.arange(n_subjects)},
    )
    mark_time_series(data, "subject", "time")
    data = assemble(data, counts, "subject", "obs", "time")
    for name, parts in per_subject.items():
        dims = ("subject", "true_component")[: parts[0].ndim]
        data[name] = (dims, np.concatenate(parts), {"long_name": _LONG_NAMES[name]})
    return data.assign(population_truth(design)) if truth else data


def point_range(n_points: int | tuple[int, int]) -> tuple[int, int]:
    """The fewest and the most visits of a subject."""
    ends = np.asarray(n_points)
    if ends.dtype.kind not in "iu" or ends.shape not in ((), (2,)):
        raise TypeError(
            f"n_points must be an integer or (fewest, most); got {n_points!r}."
        )
    fewest, most = np.broadcast_to(ends, 2).tolist()
    if not 0 <= fewest <= most or most == 0:
        raise ValueError(
            f"n_points needs 0 <= fewest <= most and most >= 1; got {n_points!r}."
        )
    return fewest, most


def _draw_batch(
    design: Design, counts: Integers, most: int, rng: np.random.Generator, truth: bool
) -> tuple[dict[str, Floats], dict[str, np.ndarray]]:
    """Some subjects' variables: those along ``obs``, and those per subject."""
    shape = (len(counts), most)
    spread = np.sqrt(design.eigenvalues)
    scores = design.scores(rng, (len(counts), len(spread))) * spread
    visited = np.arange(most) < counts[:, None]
    if design.visits is None:
        time = rng.uniform(*design.domain, shape)
    else:
        time = design.visits(rng, shape)
    time = np.sort(np.where(visited, time, design.domain[1]))

    observations = {"time": time[visited]}
    subjects: dict[str, np.ndarray] = {}
    measured = []
    for name, predictor in design.predictors.items():
        functions = predictor.eigenfunctions(time)
        centred = np.einsum("ipk,ik->ip", functions, scores)
        centred += np.sqrt(predictor.sigma2) * design.errors(rng, shape)
        if predictor.share_seen < 1:
            centred[rng.random(shape) >= predictor.share_seen] = np.nan
        observations[name] = (predictor.mean(time) + centred)[visited]
        if truth:
            centred[~visited] = np.nan
            measured.append((functions, centred, predictor.sigma2))

    offset = np.zeros((len(counts), 1))
    if (response := design.response) is not None:
        if (covariate := response.covariate) is not None:
            z = scores @ covariate.loadings[:, None]
            z += np.sqrt(covariate.sigma2) * rng.standard_normal(z.shape)
            measured.append((covariate.loadings, z, covariate.sigma2))
            subjects["z"], offset = z[:, 0], covariate.coefficient * z
        signal = mean_response(response, scores @ response.slopes.T + offset)
        if response.sigma2 is None:
            subjects["y"] = rng.random(len(counts)) < signal
        else:
            errors = design.errors(rng, offset.shape)[:, 0]
            subjects["y"] = signal + np.sqrt(response.sigma2) * errors
        if truth:
            subjects["signal"] = signal
    if truth:
        subjects["true_score"] = scores
        subjects |= best_predictions(design, measured, offset)
    return observations, subjects
