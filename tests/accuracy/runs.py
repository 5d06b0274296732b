"""One run of the study: every method on the same training and test subjects."""

import functools
import warnings

import numpy as np

from examples import pleass_studies
from fdxr import simulate
from tests.support import SHARED

SMOOTHERS = ("likelihood", "local_linear", "face")
N_TRAIN, N_TEST = 240, 300

DESIGNS = {
    f"{name} slope, SNR {snr}": functools.partial(simulate.pleass, slope=slope, snr=snr)
    for name, slope in (("smooth", 24), ("finer", 25), ("finest", 26))
    for snr in (3, 10)
} | {
    "rough curves": simulate.rough,
    "heavy tails": simulate.heavy_tails,
    "clustered visits": simulate.clustered,
}
TASKS = {
    "PBC": functools.cache(pleass_studies.pbc_task),
    "DTI": functools.cache(lambda: pleass_studies.dti_task(SHARED / "data/dti.csv")),
}


def simulated(design, seed, n_train=N_TRAIN, smoothers=SMOOTHERS):
    rng = np.random.default_rng(seed)
    train, test = (DESIGNS[design](n, seed=rng) for n in (n_train, N_TEST))
    rows = [{"method": "oracle", "error": _relative(test.oracle, test.y, train.y)}]
    few = test.rowsize <= test.rowsize.quantile(1 / 3)
    many = test.rowsize >= test.rowsize.quantile(2 / 3)
    for method, model, predict in _fits(
        train, "x", "y", smoothers, grid=train.true_time
    ):
        result = predict(test)
        covered = _covers(result, test.y)
        miss = model.beta.values - train.true_beta.values
        rows.append(
            {
                "method": method,
                "error": _relative(result.prediction, test.y, train.y),
                "slope error": float(
                    (train.true_beta.copy(data=miss) ** 2).integrate("true_time")
                    / (train.true_beta**2).integrate("true_time")
                ),
                "response": float(covered.mean()),
                "few": float(covered[few].mean()),
                "many": float(covered[many].mean()),
                "signal": float(
                    _covers(predict(test, interval="signal"), test.signal).mean()
                ),
                "identified": bool(model.signal_identified),
            }
        )
    return [{"data": design, "seed": seed} | row for row in rows]


def real(task, seed, smoothers=SMOOTHERS):
    data, x, y = TASKS[task]()
    train, test = pleass_studies.split(data, y, seed)
    rows = []
    for method, _, predict in _fits(train, x, y, smoothers):
        result = predict(test)
        error = _relative(result.prediction, test[y], train[y])
        coverage = float(_covers(result, test[y]).mean())
        rows.append({"method": method, "error": error, "response": coverage})
    if task == "PBC":
        slope = np.linalg.lstsq(_mean_and_last(train, x), train[y].values)[0]
        error = _relative(_mean_and_last(test, x) @ slope, test[y], train[y])
        rows.append({"method": "mean and last", "error": error})
    return [{"data": task, "seed": seed} | row for row in rows]


def quietly(run, *arguments):
    """The study counts what fits warn of, such as an unidentified signal."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return run(*arguments)


def _fits(train, x, y, smoothers, **options):
    """PLEASS with each smoother, and PACE regression with the default."""
    for smoother in smoothers:
        moments = train.fdxr.moments(x, smoother=smoother, **options)
        model = train.pleass.fit(x, y, moments=moments)
        yield smoother, model, model.pleass.predict
        if smoother == "likelihood":
            model = train.pace.fit(x, y, moments=moments)
            yield "pace", model, model.pace.predict


def _relative(prediction, observed, training):
    baseline = ((observed - training.mean()) ** 2).sum()
    return float(((observed - prediction) ** 2).sum() / baseline)


def _covers(result, values):
    return (result.lower <= values) & (values <= result.upper)


def _mean_and_last(data, x):
    totals = np.add.reduceat(data[x].values, np.r_[0, np.cumsum(data.rowsize)[:-1]])
    return np.c_[np.ones(len(totals)), totals / data.rowsize, data.fdxr.last(x)]
