"""Ridge regression whose penalty is averaged over its marginal likelihood.

Its main use is the regression of a response on its subjects' expected scores. Since
E[y | observations] = b'E[z | observations], that estimates b, and with it
v_c = Cov(X, b'z). This v_c lies in the range of v_a, and is far less noisy than a
smoother of products.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from fdxr._core.arrays import Floats
from fdxr._core.linalg import batched_matmul, ridge_gains
from fdxr._core.regression.sums import PartialledSums


@dataclass(frozen=True)
class Priors:
    """The priors b ~ N(0, s^2 g diag(lambda)^a), for an error variance s^2.

    Without them, poorly observed scores would get huge slopes.
    """

    decays: tuple[float, ...]  # a. Each costs an eigendecomposition.
    variances: Floats  # g: the ratio of signal to noise, for a fully observed curve


# The first decay lets most scores matter, and the second only the leading few.
BROAD = Priors((0.5, 3.0), np.r_[0.0, np.logspace(-2, 6, 17)])


@dataclass(frozen=True)
class SlopePosterior:
    mean: Floats  # (split, response, score)
    variance: Floats  # (response, score), for the fit to all the subjects


def regress(
    sums: PartialledSums, eigenvalues: Floats, priors: Priors = BROAD
) -> SlopePosterior:
    """The posterior of b in y = b'z + error."""
    shapes = [eigenvalues**a / np.sum(eigenvalues**a) for a in priors.decays]
    fits = (_for_shape(sums, shape, priors.variances) for shape in shapes)
    log_marginals, means, squares = zip(*fits, strict=True)
    weights = softmax(np.stack(log_marginals, axis=-1), axis=-1)
    mean = np.einsum("sra,asrk->srk", weights, means)
    second_moment = np.einsum("ra,ark->rk", weights[-1], squares)
    return SlopePosterior(mean, np.maximum(second_moment - mean[-1] ** 2, 0.0))


def prior_weights(
    eigenvalues: Floats, xty: Floats, yty: Floats, df: Floats, variances: Floats
) -> Floats:
    """The posterior of g in y = Xb + e, where b has g times the variance of e.

    ``eigenvalues`` are those of X'X, and ``xty`` is X'y along its eigenvectors. ``yty``
    has ``df`` degrees of freedom, and both end in an axis of one.
    """
    gains, log_det = ridge_gains(eigenvalues, variances)
    rss = _rss(yty, (xty[..., None, :] ** 2 @ gains)[..., 0, :])
    return softmax(-(log_det + df * np.log(rss)) / 2, axis=-1)


def _for_shape(
    sums: PartialledSums, shape: Floats, variances: Floats
) -> tuple[Floats, Floats, Floats]:
    """The log marginal likelihood, E[b] and the last split's E[b^2], for one decay."""
    deviation = np.sqrt(shape)
    eigenvalues, rotation = np.linalg.eigh(deviation[:, None] * sums.gram * deviation)
    directions = deviation[:, None] * rotation
    xty = batched_matmul(sums.cross, directions)

    gains, log_det = ridge_gains(eigenvalues, variances)
    rss = _rss(sums.square[..., None], batched_matmul(xty**2, gains))
    df = sums.df[..., None]
    log_marginal = -(log_det + df * np.log(rss)) / 2
    weights = softmax(log_marginal, axis=-1)

    gains, back = gains.swapaxes(-1, -2), directions.swapaxes(-1, -2)
    mean = batched_matmul(batched_matmul(weights, gains) * xty, back)
    variance = batched_matmul((weights * rss / df)[-1:], gains[-1:])
    square = mean[-1] ** 2 + batched_matmul(variance, back[-1:] ** 2)[0]
    return logsumexp(log_marginal, axis=-1), mean, square


def _rss(yty: Floats, explained: Floats) -> Floats:
    """The penalised residual sum of squares, kept positive against rounding."""
    return np.maximum(yty - explained, 1e-12 * np.abs(yty) + np.finfo(float).tiny)
