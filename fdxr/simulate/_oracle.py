"""The best that anyone could predict from a subject's points, knowing the design."""

from collections.abc import Iterable

import numpy as np

from fdxr._core.arrays import Floats
from fdxr.simulate._design import Design, ResponseDesign

# The trapezoid rule for a normal expectation. It converges faster than Gauss-Hermite
# for links such as the arctangent, whose poles lie near the real line.
_NODES = np.linspace(-7, 7, 141)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def mean_response(response: ResponseDesign, indices: Floats) -> Floats:
    """The response's mean given its indices, which lie along the last axis."""
    if not response.links:
        return indices[..., 0]
    return np.sum([link(indices[..., k]) for k, link in enumerate(response.links)], 0)


def best_predictions(
    design: Design, measured: Iterable[tuple[Floats, Floats, float]], offset: Floats
) -> dict[str, np.ndarray]:
    """The expected scores and response given the measurements, if all is normal.

    Each of ``measured`` is ``(loadings, values, sigma2)``. The values, of shape
    (subject, point), are ``loadings @ scores`` plus noise of variance sigma2, or NaN.
    ``offset`` is the known part of the response's index.
    """
    precision = np.diag(1 / design.eigenvalues)
    information = np.zeros((len(precision), 1))
    for loadings, values, sigma2 in measured:
        observed = ~np.isnan(values[..., None])
        weighted = np.swapaxes(loadings * (observed / sigma2), 1, 2)
        precision = precision + weighted @ np.atleast_2d(loadings)
        filled = np.where(observed, values[..., None], 0.0)
        information = information + weighted @ filled
    scores = np.linalg.solve(precision, information)[..., 0]

    if (response := design.response) is None:
        return {"oracle_score": scores}
    indices = scores @ response.slopes.T + offset
    if not response.links:
        return {"oracle_score": scores, "oracle": indices[:, 0]}
    # Links add, so their expectation needs no correlations between the indices.
    solved = np.linalg.solve(precision, response.slopes.T[None])
    spread = np.sqrt(np.einsum("jk,ikj->ij", response.slopes, solved))
    at_nodes = mean_response(response, indices + _NODES[:, None, None] * spread)
    return {"oracle_score": scores, "oracle": _WEIGHTS @ at_nodes}
