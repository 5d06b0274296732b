import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from fdxr._core.curves import Block, fold_cuts, folds_between, scramble
from fdxr._core.linalg import krylov_basis
from fdxr._core.regression.calibration import calibrate, multiplier
from fdxr._core.regression.cross_validation import select, still_falling
from fdxr._core.regression.ridge import regress
from fdxr._core.regression.sums import (
    MaskedResponse,
    ScoreDesign,
    Subsample,
    SufficientStatistics,
)
from fdxr._core.regression.tridiagonal import averaged_ridges
from fdxr._families.binomial import probability

N_FOLDS = 4


def problem(n, n_responses, missing):
    rng = np.random.default_rng(0)
    block = Block((), scramble(np.arange(n, dtype=np.uint64)), rng.normal(size=(n, 1)))
    design = ScoreDesign.of_block(
        block, rng.normal(size=(n, 3)), rng.integers(N_FOLDS, size=n)
    )
    y = design.features @ rng.normal(size=(5, n_responses)) + 1e4
    y += rng.normal(size=y.shape)
    return design, np.where(rng.random(y.shape) < missing, np.nan, y)


def statistics_in_blocks(design, y, edges):
    blocks = np.split(np.arange(len(y)), edges)
    first, *rest = (
        SufficientStatistics.of(
            design.take(rows), y[rows], MaskedResponse.of(y[rows]), N_FOLDS
        )
        for rows in blocks
    )
    return sum(rest, first)


@pytest.mark.parametrize(("n_responses", "missing"), [(2, 0), (2, 0.3), (9, 0.3)])
def test_sums_give_least_squares_refitted_on_each_fold(n_responses, missing):
    design, y = problem(80, n_responses, missing)
    statistics = statistics_in_blocks(design, y, [1, 2, 30])
    sums = statistics.sums.partialled(2)
    slopes = np.linalg.solve(sums.gram, sums.cross[..., None])[..., 0]
    choice = select(statistics.sums, sums.completed(slopes[:, :, None]), None)

    residuals = np.full(y.shape, np.nan)
    for r, fold in np.ndindex(n_responses, N_FOLDS):
        train, test = (design.fold != fold) & ~np.isnan(y[:, r]), design.fold == fold
        fitted = np.linalg.lstsq(design.features[train], y[train, r])[0]
        residuals[test, r] = y[test, r] - design.features[test] @ fitted
    assert_allclose(
        choice.residuals(statistics.subsample, statistics.origin), residuals, atol=1e-9
    )
    assert_allclose(choice.cv_error[:, 0], np.nanmean(residuals**2, axis=0))
    assert_allclose(statistics.y_mean, np.nanmean(y, axis=0))


def test_each_response_samples_its_own_subjects():
    design, y = problem(60, 3, 0.5)
    halves = [np.arange(35, 60), np.arange(35)]
    first, second = (Subsample.of(design.take(rows), y[rows], 10) for rows in halves)
    by_key = y[np.argsort(design.block.key)]
    for sampled, column in zip((first + second).y.T, by_key.T, strict=True):
        assert_allclose(sampled[~np.isnan(sampled)], column[~np.isnan(column)][:10])


def test_shrinkage_fades_as_the_evidence_grows():
    design, y = problem(20_000, 2, 0)
    y[:, 1] = np.random.default_rng(1).normal(size=len(y))
    sums = statistics_in_blocks(design, y, []).sums.partialled(2)
    known = regress(sums, np.array([4.0, 2.0, 1.0]))
    least_squares = np.linalg.lstsq(design.features, y)[0][2:].T
    assert_allclose(known.mean[-1, 0], least_squares[0], atol=2e-3)
    assert_allclose(known.variance[0], 1 / len(y), rtol=0.2)
    assert np.linalg.norm(known.mean[-1, 1]) < np.linalg.norm(least_squares[1]) / 2


@pytest.mark.parametrize(("size", "n"), [(0, 5), (1, 5), (7, 30), (7, 3), (60, 500)])
def test_tridiagonal_ridges_are_those_of_dense_algebra(size, n):
    rng, variances = np.random.default_rng(0), np.array([0.0, 0.1, 10.0, 1e4])
    x = rng.normal(size=(n, size)) * (np.arange(size) != 2)
    y = x.sum(axis=1) + rng.normal(size=n)
    sums = (np.array([each]) for each in (x.T @ x, x.T @ y, y @ y, 1.0 * n))
    (log_marginal,), (mean,) = averaged_ridges(variances, *sums)
    logs, means = [], []
    for g in variances:
        covariance = np.eye(n) + g * x @ x.T
        solved = np.linalg.solve(covariance, y)
        logs.append(-(np.linalg.slogdet(covariance)[1] + n * np.log(y @ solved)) / 2)
        means.append(g * x.T @ solved)
    assert log_marginal == pytest.approx(special.logsumexp(logs))
    assert_allclose(mean, special.softmax(logs) @ means, atol=1e-7)


def test_a_fall_within_chance_is_not_still_falling():
    errors, last = np.array([[1.0, 0.5, 0.485]] * 2), np.array([2, 2])
    assert still_falling(errors, last, np.array([100, 1000])).tolist() == [False, True]


def test_krylov_basis_is_orthonormal_and_spans_the_powers():
    rng = np.random.default_rng(0)
    root, cross = rng.normal(size=(7, 7)), rng.normal(size=7)
    covariance = root @ root.T
    basis, coefficient = krylov_basis(lambda u: u @ covariance, cross, 3)
    assert_allclose(basis @ covariance @ basis.T, np.eye(3), atol=1e-12)
    powers = np.array([np.linalg.matrix_power(covariance, k) @ cross for k in range(3)])
    expected = np.linalg.solve(powers @ covariance @ powers.T, powers @ cross) @ powers
    assert_allclose(coefficient @ basis, expected)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_krylov_basis_stops_where_its_span_does(scale):
    eigenvalues = scale * np.array([3.0, 3.0, 1.0, 1.0])
    cross = np.array([[1.0, 2, 3, 4], [1, 2, 0, 0], [0, 0, 0, 0]])
    basis, _ = krylov_basis(lambda u: u * eigenvalues, cross, 4)
    assert basis.any(axis=-1).sum(axis=-1).tolist() == [2, 1, 0]


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95])
def test_multiplier_follows_heavy_tails(level):
    residuals = np.random.default_rng(0).standard_t(3, (50_000, 1))
    noise, quantiles, *_ = calibrate(residuals, residuals).values()
    expected = stats.t(3).ppf((1 + level) / 2)
    assert_allclose(multiplier(quantiles, level) * np.sqrt(noise), expected, rtol=0.03)


def test_multiplier_keeps_growing_past_the_residuals():
    residuals = np.random.default_rng(0).normal(size=(12, 1))
    quantiles = calibrate(residuals, residuals)["_residual_quantile"]
    multipliers = [multiplier(quantiles, p)[0] for p in (0.01, 0.5, 0.95, 0.99, 0.9999)]
    assert np.all(np.diff([0, *multipliers]) > 0)


@pytest.mark.parametrize("variance", [0.01, 1, 9, 100])
def test_probability_is_near_the_integral(variance):
    def integrand(z, log_odds):
        return special.expit(log_odds + np.sqrt(variance) * z) * np.exp(-(z**2) / 2)

    for log_odds in (-8, -3, 0.5, 2, 15):
        exact = integrate.quad(integrand, -9, 9, (log_odds,))[0] / np.sqrt(2 * np.pi)
        assert probability(log_odds, variance) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(("balanced", "spread"), [(True, 1), (False, 200)])
def test_folds_are_even(balanced, spread):
    keys = scramble(np.arange(10_003, dtype=np.uint64))
    sizes = np.bincount(
        folds_between(fold_cuts(keys if balanced else None, 7, 3), 3, keys)
    )
    assert len(sizes) == 7
    assert np.ptp(sizes) <= spread
