"""APLS on awkward data, and its refusals."""

import numpy as np
import pytest
import xarray as xr

import fdxr
from fdxr.apls import _fit as dense
from tests.dense_reference import sample, weights
from tests.support import nothing_computed, watched

pytestmark = pytest.mark.filterwarnings("error", "ignore:The cross-validated error")


@pytest.fixture(scope="module")
def data():
    return sample()


@pytest.fixture(scope="module")
def model(data):
    return data.apls.fit("x", "y")


@pytest.fixture(params=["pls", "pca"])
def basis(request):
    return request.param


@pytest.mark.parametrize("n", [2, 3, 5, 10])
@pytest.mark.parametrize("n_times", [2, 3, 40])
def test_few_subjects_or_times(n, n_times, basis):
    data = sample(n, n_times)
    model = data.apls.fit("x", "y", basis=basis)
    assert np.isfinite(model.apls.predict(data).to_dataarray()).all()
    # No fit has more components than its subjects and times allow.
    rank = min(n - 2, n_times)
    np.testing.assert_allclose(model.cv_error[rank:], float(model.cv_error[rank]))
    assert not model.basis[min(n - 1, n_times) :].any()


@pytest.mark.parametrize(
    ("n", "n_times", "held"), [(40, 30, 2**23), (12, 300, 2**23), (700, 30, 0)]
)
def test_noise_free_curves_of_low_rank(n, n_times, held, basis, monkeypatch):
    monkeypatch.setattr(dense, "_MAX_IN_MEMORY", held)
    scores = np.random.default_rng(0).normal(size=(n, 3))
    t = np.linspace(0, 1, n_times)
    x = 5 + scores @ [np.ones_like(t), np.sin(4 * t), t**3]
    data = xr.Dataset({"x": (("id", "t"), x), "y": ("id", scores.sum(1))}, {"t": t})
    with pytest.warns(UserWarning, match="fewer than n_components=8"):
        model = data.apls.fit("x", "y", n_components=8, basis=basis)
    assert model.n_components == 3
    assert (model.cv_error[3:] < 1e-12).all()
    np.testing.assert_allclose(model.apls.predict(data).prediction, data.y, atol=1e-9)


def test_a_converged_fit_stays_at_least_squares():
    """White noise at many times needs few steps, and leaves most directions empty."""
    rng = np.random.default_rng(0)
    x, y, t = rng.normal(size=(40, 3000)), rng.normal(size=40), np.arange(3000.0)
    data = xr.Dataset({"x": (("id", "t"), x), "y": ("id", y)}, {"t": t})
    folds = np.arange(40) % 2
    model = data.apls.fit("x", "y", max_components=38, cv=folds)
    z, squares = x * np.sqrt(weights(t)), 0
    for out in (folds == 0, folds == 1):
        mean, y_mean = z[~out].mean(axis=0), y[~out].mean()
        slope = np.linalg.lstsq(z[~out] - mean, y[~out] - y_mean, rcond=1e-10)[0]
        squares += np.sum((y[out] - y_mean - (z[out] - mean) @ slope) ** 2)
    np.testing.assert_allclose(model.cv_error[12:], squares / 40, rtol=1e-8)


@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_narrow_types(data, dtype):
    narrow = (100 * data).astype(dtype)
    before = narrow.copy(deep=True)
    wide = narrow.astype(float).apls.fit("x", "y")
    xr.testing.assert_allclose(narrow.apls.fit("x", "y"), wide)
    xr.testing.assert_identical(narrow, before)


@pytest.mark.parametrize("held", [2**23, 0])
def test_constant_and_absent_responses(basis, held, monkeypatch):
    monkeypatch.setattr(dense, "_MAX_IN_MEMORY", held)
    data = sample(200, 8)
    y = np.c_[data.y, np.full(200, 7.0), np.full((200, 2), np.nan)]
    y[5, 3] = 1.0
    with pytest.warns(UserWarning, match="Fewer than two subjects .* 2 of 4"):
        model = data.apls.fit("x", y, basis=basis)
    assert model.n_components.values[1:].tolist() == [0, 0, 0]
    result = model.apls.predict(data)
    constant = result[["prediction", "lower", "upper"]].isel(response=1)
    assert (constant.to_dataarray() == 7).all()
    assert result.lower[:, 2:].isnull().all()
    alone = data.apls.fit("x", "y", basis=basis)
    np.testing.assert_allclose(model.beta[0], alone.beta, atol=1e-10)


def test_no_components_and_no_new_subjects(data):
    model = data.apls.fit("x", "y", n_components=0)
    with pytest.warns(UserWarning, match="signal is not identified"):
        result = model.apls.predict(data, interval="signal")
    np.testing.assert_allclose(result.prediction, float(data.y.mean()))
    assert model.apls.transform(data).shape == (60, 0)
    assert model.apls.predict(data.isel(id=slice(0))).prediction.shape == (0,)


def test_warnings(data):
    with pytest.warns(UserWarning, match="still falling at 1"):
        data.apls.fit("x", "signal", max_components=1)
    overfitted = sample(20, 70).apls.fit("x", "y", n_components=10)
    with pytest.warns(UserWarning, match="signal is not identified"):
        overfitted.apls.predict(sample(5, 70), interval="signal")


def test_gaps_point_to_pleass(data, model):
    gappy = data.assign(x=data.x.where((data.id != 130) | (data.t > 0)))
    with nothing_computed():
        lazy = model.apls.predict(watched(gappy.chunk(id=20), "x"))
    for call in (
        lambda: gappy.apls.fit("x", "y"),
        lambda: gappy.chunk(id=20).apls.fit("x", "y"),
        lambda: fdxr.simulate.pleass(20, seed=0).apls.fit("x", "y"),
        lambda: model.apls.predict(gappy),
        lambda: model.apls.transform(gappy),
        lazy.compute,
    ):
        with pytest.raises(ValueError, match=r"missing values.*pleass"):
            call()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.isel(id=[0]), {}, "at least two subjects"),
        (lambda d: d.isel(t=[0]), {}, "two times"),
        (lambda d: d.assign(x=d.x * 0 + 0.1 * d.t), {}, "same curve"),
        (lambda d: d.assign(x=d.x.where(d.t > 0, np.inf)), {}, "infinite"),
        (lambda d: d, {"basis": "spline"}, "basis must be"),
        (lambda d: d, {"derivative": 3}, "derivative must be"),
        (lambda d: d.isel(t=[0, 1]), {"derivative": 1}, "three or more times"),
        (lambda d: d.assign_coords(t=range(24)), {"window": 6}, "odd"),
        (lambda d: d.assign_coords(t=range(24)), {"window": 25}, "from 3 to 24"),
    ],
)
def test_fit_refuses(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        change(data).apls.fit("x", "y", **options)


def test_predict_refuses(data, model):
    for new in (data.isel(t=slice(20)), data.assign_coords(t=data.t + 0.01)):
        with pytest.raises(ValueError, match=r"model's grid \(24 times.*interp"):
            model.apls.predict(new)
    with pytest.raises(ValueError, match="no interval='plugin'"):
        model.apls.predict(data, interval="plugin")
    with pytest.raises(ValueError, match="lacks 'beta'"):
        model.drop_vars("beta").apls.predict(data)
    with pytest.raises(ValueError, match="fitted by apls"):
        model.pleass.predict(data)
    with pytest.raises(ValueError, match="not a model"):
        data.apls.predict(data)
    with pytest.raises(ValueError, match="is a fitted model"):
        model.apls.fit("x", "y")
