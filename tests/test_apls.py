"""APLS against the paper's algorithms and scikit-learn, and what it promises."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.cross_decomposition import PLSRegression

import fdxr
from fdxr.apls import _fit as dense
from tests import dense_reference as reference
from tests.dense_reference import sample, weights
from tests.support import assert_same, nothing_computed, shared_file, watched

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:The cross-validated error"
)

SPECTRA = {
    "tecator": ("absorp_", "Fat"),
    "gasoline": ("nir_", "octane"),
    "orange_juice": ("nir_", "sucrose"),
}
METHODS = {"pls": reference.conventional, "pca": reference.principal}
# Subjects, times, folds and the most values to hold: each way of keeping the curves.
SHAPES = {
    "held": (60, 24, 5, 2**23),
    "held, large folds": (300, 24, 3, 2**23),
    "wide": (20, 70, 4, 2**23),
    "one out": (30, 20, 30, 2**23),
    "streamed": (300, 24, 3, 0),
}


@pytest.fixture(params=SHAPES)
def case(request, monkeypatch):
    """A sample with its folds, and three responses that have different subjects."""
    n, n_times, n_folds, held = SHAPES[request.param]
    monkeypatch.setattr(dense, "_MAX_IN_MEMORY", held)
    data = sample(n, n_times)
    position = xr.DataArray(np.arange(n), dims="id")
    parts = [data.y, data.y.where(position % 4 > 0), data.x[:, 9].where(position > 5)]
    many = np.stack(parts, axis=1)
    return data.assign(fold=position * 7 % n_folds, many=(("id", "k"), many))


def spectra(name):
    prefix, y = SPECTRA[name]
    return fdxr.from_wide(shared_file(f"data/{name}.csv"), "x", prefix).rename({y: "y"})


@pytest.mark.parametrize("name", SPECTRA)
def test_spectra_match_scikit_learn(name):
    data = spectra(name)
    is_new = np.arange(data.sizes["subject"]) % 4 == 0
    train, new = data.isel(subject=~is_new), data.isel(subject=is_new)
    root = np.sqrt(weights(data.time.values))
    for p in (1, 2, 5, 10, 15):
        theirs = PLSRegression(p, scale=False).fit(train.x * root, train.y)
        ours = train.apls.fit("x", "y", n_components=p, cv=2).apls.predict(new)
        expected = theirs.predict(new.x * root).ravel()
        np.testing.assert_allclose(ours.prediction, expected, rtol=1e-7)


@pytest.mark.parametrize("held", [2**23, 0])
def test_sums_of_squares_keep_the_precision_of_spectra(held, monkeypatch):
    monkeypatch.setattr(dense, "_MAX_IN_MEMORY", held)
    data = spectra("tecator")
    x, y, w = (
        np.asarray(a, np.longdouble)
        for a in (data.x, data.y, weights(data.time.values))
    )
    expected = reference.predicted(reference.conventional, x, y, w, 20, x)
    # Repeating the subjects leaves the fit alone, and makes them worth streaming.
    twice = xr.concat([data, data], "subject").drop_vars("subject").chunk(subject=100)
    model = twice.apls.fit("x", "y", n_components=20, cv=2)
    np.testing.assert_allclose(model.apls.predict(data).prediction, expected, 0, 1e-8)


def test_defaults_predict_fat():
    data = spectra("tecator")
    model = data.apls.fit("x", "y")
    assert model.sizes["component"] == 20
    assert model.cv_error.sel(n_terms=model.n_components) < 0.05 * data.y.var()
    assert model.signal_identified


@pytest.mark.parametrize(
    "method", [reference.hankel, reference.gram_schmidt, reference.conventional]
)
@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_papers_forms_agree(method, p):
    data = sample()
    expected = method(data.x.values, data.y.values, weights(data.t.values), p)
    model = data.apls.fit("x", "y", n_components=p)
    np.testing.assert_allclose(model.beta, expected, atol=1e-7)


@pytest.mark.parametrize("basis", METHODS)
def test_cross_validation_refits_everything(case, basis):
    model = case.apls.fit("x", "many", cv="fold", max_components=4, basis=basis)
    predictions = model.apls.predict(case).prediction.values
    x, w = case.x.values, weights(case.t.values)
    for k, y in enumerate(case.many.values.T):
        errors = reference.cv_error(METHODS[basis], case, y, case.fold.values, 4)
        np.testing.assert_allclose(model.cv_error[k], errors, rtol=1e-9)
        p, seen = errors.argmin(), ~np.isnan(y)
        assert model.n_components[k] == p
        expected = reference.predicted(METHODS[basis], x[seen], y[seen], w, p, x)
        np.testing.assert_allclose(predictions[:, k], expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The signal is not identified")
@pytest.mark.parametrize("basis", METHODS)
def test_many_responses_equal_fits_to_their_own_subjects(case, basis):
    options = {"cv": "fold", "max_components": 4, "basis": basis}
    together = case.apls.fit("x", "many", **options)
    for k in (1, 2):
        own, part = case.isel(k=k).dropna("id"), together.isel(k=k)
        alone = own.apls.fit("x", "many", **options)
        for name in ("v_c", "basis", "coefficient", "beta", "y_mean", "n_subjects"):
            assert_same(part[name], alone[name])
        assert_same(part.apls.transform(case), alone.apls.transform(case))
        for interval in ("response", "signal"):
            results = (m.apls.predict(case, interval=interval) for m in (part, alone))
            assert_same(*results)


def test_moments_and_basis_are_what_they_say(case):
    model = case.apls.fit("x", "y", cv="fold", max_components=6)
    x, y = case.x.values, case.y.values
    covariance = np.cov(np.c_[x, y].T, ddof=0)
    np.testing.assert_allclose(model.mu, x.mean(axis=0))
    np.testing.assert_allclose(model.v_a, covariance[:-1, :-1], atol=1e-12)
    np.testing.assert_allclose(model.v_c, covariance[-1, :-1], atol=1e-12)
    scores = model.apls.transform(case)
    assert_same(scores, ((case.x - model.mu) * model.basis).integrate("t"))
    np.testing.assert_allclose(np.cov(scores.T, ddof=0), np.eye(6), atol=1e-10)
    fitted = model.y_mean + (scores * model.coefficient).sum("component")
    assert_same(model.apls.predict(case).prediction, fitted)


def test_lazy_responses_compute_nothing_and_agree(case):
    options = {"cv": case.fold.values, "max_components": 4}
    eager = case.apls.fit("x", "many", **options)
    lazy = watched(case.chunk(id=23, t=15, k=2), "x", "many")
    with nothing_computed():
        model = case.apls.fit("x", lazy.many, **options)
        result, scores = model.apls.predict(lazy), model.apls.transform(lazy)
    assert model.beta.chunks[0] == (2, 1)
    assert all(variable.chunks for variable in result.values())
    assert_same(pickle.loads(pickle.dumps(result)).compute(), eager.apls.predict(case))
    assert_same(scores.compute(), eager.apls.transform(case))
    assert_same(lazy.apls.fit("x", "many", **options).compute(), eager)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.integers(7, 60))
def test_order_and_chunks_do_not_matter(seed, chunk):
    data, rng = sample(), np.random.default_rng(seed)
    shuffled = data.isel(id=rng.permutation(60), t=rng.permutation(24)).transpose()
    model = data.apls.fit("x", "y", max_components=5)
    other = shuffled.chunk(id=chunk).apls.fit("x", "y", max_components=5)
    assert_same(other, model, 1e-9)
    assert_same(model.apls.predict(shuffled).sortby("id"), model.apls.predict(data))


@pytest.mark.parametrize(("shift", "scale"), [(2.0**40, 1), (0, 1e-9), (0, 1e12)])
def test_levels_and_scales_do_not_matter(case, shift, scale):
    # With few binary digits, the shifted values are exact.
    data = case.assign(np.round(case[["x", "y"]] * 256) / 256)
    moved = data.assign(x=data.x * scale + shift, y=data.y * scale + shift)
    moved = moved.assign_coords(t=data.t * 1e6 + 1e9)
    model, other = (d.apls.fit("x", "y", cv="fold") for d in (data, moved))
    assert_same(other.cv_error[:8] / scale**2, model.cv_error[:8])
    np.testing.assert_allclose(other.beta * 1e6, model.beta, atol=1e-7)
    np.testing.assert_allclose(other.v_a / scale**2, model.v_a, atol=1e-6)
    prediction = (other.apls.predict(moved).prediction - shift) / scale
    assert_same(
        prediction, model.apls.predict(data).prediction, 1e-3 if shift else 1e-8
    )


@pytest.mark.parametrize("cv", [10, "loo"])
def test_wide_curves_stay_in_their_row_space(cv):
    data = sample(30, 20_000)
    model, peak = traced(data.apls.fit, "x", "y", cv=cv, n_components=3)
    assert "v_a" not in model
    assert peak < 8 * data.x.nbytes
    w = weights(data.t.values)
    expected = reference.conventional(data.x.values, data.y.values, w, 3)
    np.testing.assert_allclose(model.beta, expected, atol=1e-9)


def test_folds_and_gaps_need_no_matrices_of_their_own():
    data, rng = sample(300, 200), np.random.default_rng(0)
    y = data.y.where(xr.DataArray(rng.random((300, 12)) < 0.9, dims=("id", "k")))
    model, peak = traced(data.apls.fit, "x", y, cv="loo", max_components=3)
    assert np.isfinite(model.cv_error).all()
    assert peak < 40e6  # A matrix for each fold would take 96 MB for each response.


def traced(function, *args, **kwargs):
    tracemalloc.start()
    try:
        return function(*args, **kwargs), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_intervals_cover():
    data, rng = sample(1200), np.random.default_rng(1)
    y = data.signal + xr.DataArray(rng.normal(0, 0.3, (1200, 100)), dims=("id", "k"))
    model = data.isel(id=slice(200)).apls.fit("x", y[:200])
    new = data.isel(id=slice(200, None))
    widths = []
    for interval, truth, low in [("response", y, 0.93), ("signal", new.signal, 0.9)]:
        result = model.apls.predict(new, interval=interval)
        assert low < ((result.lower < truth) & (truth < result.upper)).mean() < 0.985
        widths.append((result.upper - result.lower).mean())
    assert widths[1] < widths[0] / 3


@pytest.mark.parametrize("order", [0, 1, 2])
def test_derivatives_are_local_quadratics_in_the_units_of_time(order, tmp_path):
    data = sample().assign_coords(t=("t", 900 + 2.5 * np.arange(24), {"units": "nm"}))
    data.x.attrs["units"] = "V"
    t, by_hand = data.t.values, np.empty(data.x.shape)
    for j in range(24):
        near = slice(first := min(max(j - 3, 0), 17), first + 7)
        local = np.polyfit(t[near] - t[j], data.x.values[:, near].T, 2)
        by_hand[:, j] = local[2 - order] * max(order, 1)
    prepared = data.assign(x=data.x.copy(data=by_hand))
    expected = prepared.apls.fit("x", "y", n_components=3)

    model = data.apls.fit("x", "y", n_components=3, derivative=order, window=7)
    assert_same(model, expected)
    assert model.mu.units == ["V", "V nm-1", "V nm-2"][order]
    model.to_netcdf(tmp_path / "model.nc")
    saved = xr.load_dataset(tmp_path / "model.nc")
    assert_same(saved.apls.predict(data.x), expected.apls.predict(prepared))


def test_times_are_converted():
    days = sample().assign_coords(t=("t", np.arange(24.0), {"units": "days"}))
    hours = days.assign_coords(t=("t", 24 * days.t.values, {"units": "hours"}))
    dates = days.assign_coords(t=pd.date_range("2020-01-01", periods=24))
    model = days.apls.fit("x", "y")
    expected = model.apls.predict(days)
    assert_same(model.apls.predict(hours), expected)
    assert_same(dates.apls.fit("x", "y").apls.predict(dates), expected)


def test_ragged_data_with_shared_times():
    data = sample()
    ragged = data.fdxr.to_ragged()
    model = data.apls.fit("x", "y")
    assert_same(ragged.apls.fit("x", "y"), model)
    assert_same(model.apls.predict(ragged), model.apls.predict(data))
