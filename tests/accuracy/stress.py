"""Fits to data drawn at random: the schedule, shape, noise, size and slips.

No oracle is known for most of them. A fit is *absurd* if it fails a check in
``LIMITS``, and the study asks that no absurd fit comes without a warning.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import fdxr
from fdxr import fcs, pace, pleass
from fdxr.exceptions import OutlierWarning
from tests.accuracy import designs
from tests.accuracy.designs import covered, ratio, with_warnings

N_NEW = 200
METHODS = {"pleass": pleass, "pace": pace, "fcs": fcs}
# Each figure's least and greatest value in a fit that is not absurd.
LIMITS = {
    "mean beyond the data": (0, 0.05),  # as a share of their range
    "curves over rival": (0, 1.5),  # root error; the rival is lines or the true mean
    "bands": (0.7, 1),
    "forecasts": (0.8, 1),
    "response over mean": (0, 1.3),  # root error; the rival is the training mean
    "response intervals": (0.75, 1),
}


def _uniform(rng):
    return designs.uniform(rng.integers(2, 12))


def _dense(rng):
    return designs.uniform(rng.integers(25, 60))


def _shared(rng):
    return designs.scheduled(np.linspace(0, 1, rng.choice([4, 6, 12, 40])))


def _jittered(rng):
    times = np.linspace(0.03, 0.97, rng.integers(3, 10))
    return designs.scheduled(times, rng.uniform(0.003, 0.03))


def _thinning(rng):
    times = designs.thinning_schedule(rng)
    return designs.scheduled(times, rng.choice([0, 0.05]) * np.gradient(times))


def _crowded(rng):
    visits, power = _uniform(rng), rng.uniform(2, 4)
    return lambda rng, n: visits(rng, n) ** power


def _snippets(rng):
    """Each subject is followed for a part of the domain."""
    visits, span = _uniform(rng), rng.uniform(0.2, 0.5)
    return lambda rng, n: span * visits(rng, n) + rng.uniform(0, 1 - span, (n, 1))


def _two_waves(rng):
    visits = _uniform(rng)
    return lambda rng, n: 0.5 * (t := visits(rng, n)) + 0.5 * (t > 0.5)


def _linear(factor, mean):
    """Curves of three scores, which ``factor`` may mix with further ones."""
    return lambda t, z: mean(t) + np.vecdot(f := factor(t), z[:, None, : f.shape[-1]])


def _smooth(rng):
    return _linear(designs.smooth_factor, lambda t: 5 + 2 * t)


def _rough(rng):
    return _linear(designs.rough_factor, lambda t: 5 + 0 * t)


def _levels(rng):
    return _linear(lambda t: 1 + 0 * t[..., None], lambda t: 5 - 3 * t**2)


def _cycles(rng):
    n_cycles = rng.uniform(1, 12)
    return _linear(designs.smooth_factor, lambda t: 2 * np.sin(6.3 * n_cycles * t))


def _peak(rng):
    at, width = rng.uniform(0.1, 0.9), rng.uniform(0.02, 0.1)
    return lambda t, z: (
        z[:, :1] + (6 + 2 * z[:, 1:2]) * np.exp(-(((t - at) / width) ** 2))
    )


def _onset(rng):
    """A rise, at a time of each subject's own."""
    width = rng.uniform(0.02, 0.1)
    return lambda t, z: (
        0.3 * z[:, :1] + 2 * np.tanh((t - 0.5 - 0.12 * z[:, 1:2]) / width)
    )


def _two_groups(rng):
    smooth, share = _smooth(rng), rng.uniform(0.5, 1.7)
    return lambda t, z: 0.4 * smooth(t, z) + 5 * t * (z[:, 1:2] > share)


def _log_normal(rng):
    smooth = _smooth(rng)
    return lambda t, z: np.exp(0.5 * (smooth(t, z) - 6))


def _early(rng):
    curve = rng.choice([designs.drug, designs.ocean, designs.infant])
    peak = rng.uniform(0.04, 0.2)
    return lambda t, z: curve(t, z[:, :3], peak)


def _no_slip(time, value, rng):
    return time, value


def _decimal_point(time, value, rng):
    value.flat[rng.choice(value.size, 2)] *= rng.choice([10, 100, 1000])
    return time, value


def _sentinel(time, value, rng):
    value.flat[rng.choice(value.size, 1 + value.size // 100)] = rng.choice([-99, 9999])
    return time, value


def _other_units(time, value, rng):
    value[rng.integers(len(value))] *= 88.4
    return time, value


def _repeats(time, value, rng):
    columns = np.r_[: time.shape[1], : rng.integers(1, 3)]
    return time[:, columns], value[:, columns]


def _wrong_date(time, value, rng):
    time.flat[rng.choice(np.flatnonzero(np.isfinite(value)))] += rng.choice([3, -30])
    return time, value


SCHEDULES = [
    *(_uniform, _dense, _shared, _jittered),
    *(_thinning, _crowded, _snippets, _two_waves),
]
SHAPES = [
    *(_smooth, _rough, _levels, _cycles, _peak),
    *(_onset, _two_groups, _log_normal, _early),
]
SLIPS = [_decimal_point, _sentinel, _other_units, _repeats, _wrong_date]
ERRORS = {
    "normal": designs.normal,
    "student": designs.student,
    "skewed": designs.skewed,
    "by subject": lambda rng, shape: (
        rng.normal(size=shape) * rng.lognormal(-0.25, 0.5, (shape[0], 1))
    ),
}


@dataclass(frozen=True)
class Case:
    seed: int
    schedule: object
    shape: object
    errors: str
    noise: float  # as a share of the curves' deviation
    drop_out: float  # the chance that a visit is a subject's last
    slip: object
    n_subjects: int
    n_predictors: int
    method: str

    @classmethod
    def draw(cls, seed, largest=30_000):
        rng = np.random.default_rng(seed)
        sizes = [20, 50, 150, 300, 1000, 30_000]
        size = rng.choice(sizes, p=[0.12, 0.2, 0.3, 0.25, 0.1, 0.03])
        case = cls(
            seed,
            rng.choice(SCHEDULES),
            rng.choice(SHAPES),
            str(rng.choice(list(ERRORS))),
            round(10 ** rng.uniform(-2, 0), 3),
            rng.choice([0, 0, 0.1]),
            rng.choice(SLIPS + [_no_slip] * 5),
            int(min(size, largest)),
            rng.choice([1, 1, 1, 2]),
            str(rng.choice(list(METHODS))),
        )
        return replace(case, n_predictors=1) if case.method == "fcs" else case

    def described(self):
        return {
            name: value.__name__.strip("_") if callable(value) else value
            for name, value in vars(self).items()
        }


class Population:
    def __init__(self, case):
        self.case, self.rng = case, np.random.default_rng([case.seed, 1])
        self.visits, self.curve = case.schedule(self.rng), case.shape(self.rng)
        self.other = _smooth(self.rng)
        self.unit = 10 ** self.rng.uniform(-3, 3)
        many = self.curve(designs.TIMES, self.scores(500))
        self.mean, self.spread = many.mean(axis=0), np.sqrt(many.var(axis=0).mean())

    def scores(self, n):
        return self.rng.normal(size=(n, 150 if self.case.shape is _rough else 4))

    def measure(self, time, z):
        errors = ERRORS[self.case.errors](self.rng, (len(z), time.shape[-1]))
        return self.curve(time, z) + self.case.noise * self.spread * errors

    def draw(self, n, slip=_no_slip):
        """The data, their scores, and the times and values before any slip."""
        rng, z = self.rng, self.scores(n)
        time = np.sort(self.visits(rng, n).clip(0, 1))
        value = self.measure(time, z)
        stays = rng.random(time.shape) > self.case.drop_out * min(6 / len(time.T), 1)
        value[:, 1:][~stays[:, 1:].cumprod(axis=1, dtype=bool)] = np.nan
        at, x = slip(time.copy(), value.copy(), rng)
        other = self.other(at.clip(0, 1), z[:, ::-1]) + 0.4 * rng.normal(size=at.shape)
        data = fdxr.from_lists(list(at), x=list(self.unit * x), other=list(other))
        y = z[:, 0] - 0.7 * z[:, 1] + 0.6 * rng.normal(size=n)
        return data.assign(y=("subject", y)), z, time, value


def run(seed, largest=30_000, keep=None):
    """A case's description and figures. ``keep`` is filled with its fit, to look at."""
    case = Case.draw(seed, largest)
    population = Population(case)
    train, _, time, value = population.draw(case.n_subjects, case.slip)
    if case.n_subjects > 10_000:
        train = train.chunk(obs=50_000)
    new, z, new_time, new_value = population.draw(N_NEW)
    x = ["x", "other"] if case.n_predictors > 1 else "x"
    method = METHODS[case.method]
    model, said = with_warnings(method.fit, train, x, "y")

    def of_x(result):
        result = result.sel(predictor="x") if case.n_predictors > 1 else result
        return result / population.unit

    # Curves are judged where the population is seen, weighted as the visits are.
    seen = time[np.isfinite(value)]
    times = np.unique(np.quantile(seen, np.linspace(0.02, 0.98, 49), method="nearest"))
    times = np.unique(np.r_[times, (times[1:] + times[:-1])[np.diff(times) < 0.1] / 2])
    band, of_new = with_warnings(method.reconstruct, model, new, at=times)
    said += [each for each in of_new if isinstance(each, OutlierWarning)]
    band = of_x(band)
    forecast = of_x(with_warnings(method.forecast, model, new, at=times)[0])
    truth = population.curve(times, z)
    lines = [
        np.interp(times, t[np.isfinite(v)], v[np.isfinite(v)])
        for t, v in zip(new_time, new_value, strict=True)
    ]
    rivals = np.array(lines), np.interp(times, designs.TIMES, population.mean)
    mu = of_x(model.mu).where((model.time >= 0) & (model.time <= 1))
    low, high = np.nanmin(value), np.nanmax(value)
    predicted, _ = with_warnings(method.predict, model, new)
    y = new.y.values
    if keep is not None:
        keep.update(locals())
    return case.described() | {
        "mean beyond the data": float(max(low - mu.min(), mu.max() - high, 0))
        / (high - low),
        "curves over rival": max(ratio(band.prediction, r, truth) for r in rivals)
        ** 0.5,
        "bands": covered(band, truth).mean(),
        "forecasts": covered(forecast, population.measure(times, z)).mean(),
        "response over mean": ratio(predicted.prediction, float(train.y.mean()), y)
        ** 0.5,
        "response intervals": covered(predicted, y).mean(),
        "warnings": " ".join(sorted({type(w).__name__[:-7] for w in said})),
    }


def failed_checks(row):
    return [name for name, (a, b) in LIMITS.items() if not a <= row[name] <= b]


def report(rows):
    frame = pd.DataFrame(rows)
    is_absurd = np.array([bool(failed_checks(row)) for row in rows])
    n_silent = np.count_nonzero(is_absurd & (frame.warnings == ""))
    quantiles = frame[list(LIMITS)].quantile([0, 0.01, 0.5, 0.99, 1]).round(2)
    counts = f"{len(frame)} fits, {is_absurd.sum()} absurd, {n_silent} of those silent."
    absurd = frame[is_absurd].round(2).to_string(index=False)
    return "\n\n".join([counts, quantiles.T.to_string(), absurd])
