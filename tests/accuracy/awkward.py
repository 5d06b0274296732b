"""One run for each kind of awkward data. Each gives a row of figures."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tests.accuracy import designs
from tests.accuracy.designs import TIMES, Gaussian, covered, ratio, with_warnings

N = 300


def _scores(design, rng, slip=None, slip_new=False, n=N, times=None):
    train, new = design.draw(n, rng), design.draw(1000, rng)
    if slip:
        train = slip(train, rng)
    return designs.scores(train, slip(new, rng) if slip_new else new, times)


def clean(rng):
    return _scores(Gaussian(), rng)


def thinning_visits(rng):
    """Judged between the visits, beside lines through each subject's values."""
    schedule = designs.thinning_schedule(rng)
    curve = rng.choice([designs.drug, designs.ocean, designs.infant])
    # The schedule suits the curve, as it would in a planned study.
    peak = np.quantile(schedule, rng.uniform(0.3, 0.6))
    jitter = rng.choice([0, 0.03]) * np.gradient(schedule)
    time = np.abs(schedule + jitter * rng.normal(size=(N, len(schedule)))).clip(max=1)
    z = rng.normal(size=(N, 3))
    value = curve(time, z, peak)
    value += rng.choice([0.01, 0.03, 0.1]) * value.std() * rng.normal(size=value.shape)

    data = designs.dataset(time, value)
    model, said = with_warnings(data.pace.fit, "x")
    band, _ = with_warnings(model.pace.reconstruct, data, at=TIMES)
    truth = curve(TIMES, z, peak)
    lines = np.array([np.interp(TIMES, t, x) for t, x in zip(time, value, strict=True)])
    return {
        "root error over lines": ratio(band.prediction, lines, truth) ** 0.5,
        "mean out of range": not value.min()
        <= model.mu.min()
        <= model.mu.max()
        <= value.max(),
        "bands": covered(band, truth).mean(),
        "warned": bool(said),
    }


def three_visits_heavy_tails(rng):
    design = Gaussian(
        designs.scheduled(np.array([0.1, 0.5, 0.9]), jitter=0.04),
        factor=lambda t: np.stack([1.7 + 0 * t, t, 0 * t], axis=-1),
        noise=1.4,
        errors=rng.choice([designs.student, designs.skewed]),
    )
    return _scores(design, rng)


def few_shared_times(rng):
    m = rng.integers(2, 6)
    factor = rng.normal(size=(m, m + 1)) + 1
    value = 10 * rng.normal(size=m) + rng.normal(size=(N, m + 1)) @ factor.T
    time = np.cumsum(rng.uniform(1, 5, m))
    moments, said = with_warnings(designs.dataset(time, value).fdxr.moments, "x")
    fitted = moments.v_a.interp(time=time, time_2=time) + float(
        moments.sigma2
    ) * np.eye(m)
    sample = np.cov(value.T, bias=True)
    scale = np.sqrt(np.outer(sample.diagonal(), sample.diagonal()))
    return {
        "covariance off by": np.abs((fitted.values - sample) / scale).max(),
        "warned": bool(said),
    }


def twelve_cycles(rng, n=N):
    return _scores(Gaussian(mean=lambda t: np.sin(24 * np.pi * t)), rng, n=n)


def twelve_cycles_many_subjects(rng):
    return twelve_cycles(rng, n=20_000)


def narrow_peak(rng):
    return _scores(Gaussian(mean=lambda t: 6 * np.exp(-(((t - 0.4) / 0.02) ** 2))), rng)


def complete_with_peaks(rng):
    time = np.linspace(0, 1, 250)
    peaks = np.exp(-(((time - rng.uniform(size=(5, 1))) / 0.008) ** 2))
    truth = (8 + rng.normal(size=(60, 5)) * [5, 4, 3, 2, 1]) @ peaks
    value = truth + 0.05 * rng.normal(size=truth.shape)
    data = designs.dataset(time, value)
    model, said = with_warnings(data.pace.fit, "x")
    left, sizes, right = np.linalg.svd(value - value.mean(axis=0))
    plain = value.mean(axis=0) + left[:, :5] * sizes[:5] @ right[:5]
    band, _ = with_warnings(model.pace.reconstruct, data, at=time)
    return {
        "error over plain components": ratio(band.prediction, plain, truth),
        "noise": float(model.sigma2) ** 0.5 / 0.05,
        "bands": covered(band, truth).mean(),
        "warned": bool(said),
    }


def three_decades(rng):
    design = Gaussian(
        lambda rng, n: 1000 ** designs.uniform(6)(rng, n),
        lambda t: 5 + np.sin(np.log(t)),
        lambda t: designs.smooth_factor(np.log10(t) / 3),
    )
    return _scores(design, rng)


def skewed_visits(rng):
    """The curves are smooth in time itself, however the visits crowd."""
    design = Gaussian(lambda rng, n: designs.uniform(6)(rng, n) ** 3)
    return _scores(design, rng, times=TIMES[2:-2])


def _multiplied(factor):
    def slip(sample, rng):
        value = sample.value.copy()
        value.flat[rng.choice(np.flatnonzero(value > 3))] *= factor
        return replace(sample, value=value)

    return slip


def one_value_times_10(rng):
    return _scores(Gaussian(), rng, _multiplied(10))


def one_value_times_1000(rng):
    return _scores(Gaussian(), rng, _multiplied(1000))


def gross_errors(sample, rng):
    """2% of the values are off by 3 to 10 times the values' deviation."""
    shape = sample.value.shape
    size = sample.value.std() * rng.uniform(3, 10, shape) * rng.choice([-1, 1], shape)
    return replace(sample, value=sample.value + size * (rng.random(shape) < 0.02))


def gross_errors_everywhere(rng):
    return _scores(Gaussian(), rng, gross_errors, slip_new=True)


def repeat_rows(sample, rng):
    columns = np.r_[: sample.time.shape[1], :2]
    return replace(sample, time=sample.time[:, columns], value=sample.value[:, columns])


def repeated_rows(rng):
    return _scores(Gaussian(), rng, repeat_rows, slip_new=True)


def log_normal(rng):
    """The response is linear in the logarithms, which the fit is told to take."""
    train, new = Gaussian().draw(N, rng), Gaussian().draw(1000, rng)
    skewed, new_data = (replace(s, value=np.exp(s.value)).data for s in (train, new))
    model, said = with_warnings(skewed.pleass.fit, "x", "y", x_transform="log")
    predicted, _ = with_warnings(model.pleass.predict, new_data)
    band, _ = with_warnings(model.pleass.reconstruct, new_data, at=TIMES[2:-2])
    oracle, truth = (new.curves(TIMES[2:-2], z) for z in (new.oracle_z, new.z))
    return {
        "response": ratio(predicted.prediction, new.oracle_y, new.y),
        "curves": ratio(np.log(band.prediction), oracle, truth),
        "bands": covered(band, np.exp(truth)).mean(),
        "warned": bool(said),
    }


def rough_curves(rng):
    design = Gaussian(designs.uniform(30), factor=designs.rough_factor, noise=0.3)
    train, new = design.draw(N, rng), design.draw(N, rng)
    model = train.data.pace.fit("x", domain=(0, 1))
    band, _ = with_warnings(model.pace.reconstruct, new.data, band="simultaneous")
    whole = covered(band, new.curves(model.time.values)).all(axis=1).mean()
    return designs.scores(train, new) | {"simultaneous": whole}


RUNS = [
    clean,
    thinning_visits,
    three_visits_heavy_tails,
    few_shared_times,
    twelve_cycles,
    twelve_cycles_many_subjects,
    narrow_peak,
    complete_with_peaks,
    three_decades,
    skewed_visits,
    one_value_times_10,
    one_value_times_1000,
    gross_errors_everywhere,
    repeated_rows,
    log_normal,
    rough_curves,
]


def run(design, seed):
    name = design.__name__.replace("_", " ").capitalize()
    return {"data": name} | design(np.random.default_rng(seed))


def report(rows):
    """The mean of each figure. Those that few designs have share the last column."""
    by_design = (
        pd.DataFrame(rows).set_index("data").astype(float).groupby("data", sort=False)
    )
    means, common = by_design.mean(), ["response", "curves", "bands", "noise", "warned"]
    others = [
        "; ".join(
            f"{figure} {mean:.2f} (at most {by_design.max().at[name, figure]:.2f})"
            for figure, mean in row.dropna().items()
        )
        for name, row in means.drop(columns=common).iterrows()
    ]
    return means[common].assign(other=others)
