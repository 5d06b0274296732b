import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fdxr
from tests import support
from tests.support import assert_same

SMOOTHERS = ["likelihood", "local_linear", "face"]


@pytest.fixture(scope="module")
def train():
    return fdxr.simulate.pleass(150, seed=1, truth=False)


@pytest.fixture(scope="module")
def new():
    return fdxr.simulate.pleass(40, seed=2, truth=False)


@pytest.fixture(scope="module")
def moments(train):
    return train.fdxr.moments("x", domain=(0, 1))


@pytest.fixture(scope="module")
def model(train):
    return train.pleass.fit("x", "y", domain=(0, 1))


def reference(name):
    return support.reference(f"pleass_{name}")


@pytest.mark.parametrize("p", [1, 2, 3, 4])
def test_matches_the_authors_script(p):
    sample, expected = reference("sample"), reference("expected").sel(p=p)
    model = sample.pleass.fit("x", "y", moments=reference("moments"), n_components=p)
    result = model.pleass.predict(sample, interval="plugin")
    assert_allclose(model.beta, expected.beta, rtol=1e-8)
    assert_allclose(result.prediction, expected.prediction, rtol=1e-8)
    assert_allclose(result.standard_error, expected.standard_error, rtol=1e-8)
    assert_allclose(abs(model.coefficient), abs(expected.coefficient[:p]), rtol=1e-8)


def test_a_given_v_c_rules_out_cross_validation(train, model):
    given = model[["mu", "v_a", "sigma2", "v_c"]]
    with pytest.raises(ValueError, match="Give n_components"):
        train.pleass.fit("x", "y", moments=given)
    refit = train.pleass.fit(
        "x", "y", moments=given, n_components=int(model.n_components)
    )
    assert_same(refit.beta, model.beta)
    with pytest.raises(ValueError, match="interval='plugin'"):
        refit.pleass.predict(train)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_own_moments_given_back_change_nothing(train, smoother):
    moments = train.fdxr.moments("x", "y", smoother=smoother)
    direct = train.pleass.fit("x", "y", smoother=smoother)
    through = train.pleass.fit("x", "y", moments=moments.drop_vars("v_c"))
    assert_same(through[["beta", "cv_error"]], direct[["beta", "cv_error"]])
    assert_same(moments.v_c, direct.v_c)


def test_basis_is_orthonormal_under_the_covariance(model):
    other = model.basis.rename(time="time_2", component="other")
    gram = (model.basis * model.v_a * other).integrate(["time", "time_2"])
    assert_allclose(gram, np.eye(model.sizes["component"]), atol=1e-9)


def test_prediction_is_the_conditional_expectation(model, new):
    result = model.pleass.predict(new, interval="plugin")
    scores = model.pleass.transform(new)
    assert_same(result.prediction, model.y_mean + xr.dot(scores, model.coefficient))

    one = new.fdxr.isel([3])
    times = one.time.values
    cross = (model.v_a * model.beta).integrate("time")
    h = cross.interp(time_2=times).values
    covariance = model.v_a.interp(time=times).interp(time_2=times).values
    gain = np.linalg.solve(covariance + model.sigma2.item() * np.eye(len(times)), h)
    expected = model.y_mean + gain @ (one.x.values - model.mu.interp(time=times).values)
    whole = (cross.rename(time_2="time") * model.beta).integrate("time")
    assert_allclose(result.prediction[3], expected)
    assert_allclose(result.standard_error[3] ** 2, whole - gain @ h)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_cross_validation_refits_all_that_sees_the_response(train, smoother):
    moments = train.fdxr.moments("x", smoother=smoother)
    fold = train.subject % 3
    model = train.pleass.fit("x", "y", moments=moments, cv=fold)
    for p in (0, 1, 3):
        squares = 0
        for k in range(3):
            y = train.y.where(fold != k)
            rest = train.pleass.fit("x", y, moments=moments, n_components=p)
            errors = rest.pleass.predict(train).prediction - train.y
            squares += (errors[fold == k] ** 2).sum()
        assert_allclose(model.cv_error.sel(n_terms=p), squares / train.sizes["subject"])
    assert model.n_components == model.cv_error.argmin("n_terms")
    assert not model.coefficient[int(model.n_components) :].any()


def test_leave_one_out_is_a_fold_for_each_subject(train, moments):
    by_name = train.pleass.fit("x", "y", moments=moments, cv="loo")
    by_label = train.pleass.fit("x", "y", moments=moments, cv=train.subject)
    assert_same(by_name.cv_error, by_label.cv_error)


def test_the_seed_deals_the_folds(train, moments):
    first, again, other = (
        train.pleass.fit("x", "y", moments=moments, seed=seed).cv_error
        for seed in (0, 0, 1)
    )
    assert first.equals(again)
    assert not np.allclose(first, other)


def test_warns_while_the_error_falls_at_the_cap(train, moments):
    with pytest.warns(UserWarning, match="Raise max_components"):
        model = train.pleass.fit("x", "y", moments=moments, max_components=1)
    assert "still falling" in model.attrs["warnings"]


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_order_of_rows_and_subjects_never_matters(train, new, smoother):
    table = train.fdxr.to_dataframe().sample(frac=1, random_state=0)
    shuffled = fdxr.from_dataframe(table, subject="subject", time="time")
    backwards = shuffled.fdxr.isel(slice(None, None, -1))
    first, second = (
        data.pleass.fit("x", "y", smoother=smoother, domain=(0, 1)).pleass.predict(new)
        for data in (train, backwards)
    )
    assert_same(first, second)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@given(
    exponents=st.lists(st.integers(-8, 8), min_size=3, max_size=3),
    shift=st.floats(-100, 100),
)
def test_units_of_x_y_and_time_never_matter(train, smoother, exponents, shift):
    x_scale, y_scale, time_scale = 7.0 ** np.array(exponents)
    moved = train.assign(x=(shift - train.x) * x_scale, y=(train.y + shift) * y_scale)
    moved = moved.assign_coords(time=(train.time + shift) * time_scale)
    before, after = (
        data.pleass.fit("x", "y", smoother=smoother).pleass.predict(data)
        for data in (train, moved)
    )
    ends = ["prediction", "lower", "upper"]
    assert_same(after[ends] / y_scale - shift, before[ends], 1e-6)


def test_plain_sortby_is_refused(train):
    with pytest.raises(ValueError, match=r"ds\.fdxr\.isel"):
        train.sortby("y").pleass.fit("x", "y")


def test_a_constant_response_is_predicted_exactly(train, new, moments):
    model = train.assign(y=0 * train.y + 0.1).pleass.fit("x", "y", moments=moments)
    result = model.pleass.predict(new)
    assert model.n_components == 0
    assert not model.signal_identified
    assert (result[["prediction", "lower", "upper"]].to_dataarray() == 0.1).all()


def test_a_rank_one_covariance_gives_one_component(train, moments):
    line = np.sqrt(300) * (2 * moments.time - 1)
    given = moments.assign(v_a=line * line.rename(time="time_2"))
    assert train.pleass.fit("x", "y", moments=given).sizes["component"] == 1
    with pytest.warns(UserWarning, match="fewer than n_components=3"):
        model = train.pleass.fit("x", "y", moments=given, n_components=3)
    assert model.n_components == 1
    assert np.isfinite(model.pleass.predict(train).to_dataarray()).all()


def test_a_subject_seen_less_gets_a_wider_interval(model):
    times = [[], [0.5], [0.5, 0.5], np.linspace(0, 1, 30)]
    values = [[], [0.5], [0.5, 0.6], times[-1]]
    result = model.pleass.predict(fdxr.from_lists(times, x=values))
    assert_allclose(result.prediction[0], model.y_mean)
    assert ((result.upper - result.lower).diff("subject") < 0).all()


def test_signal_interval_adds_to_the_plugin(model, new):
    signal, plugin = (
        model.pleass.predict(new, interval=i) for i in ("signal", "plugin")
    )
    assert model.signal_identified
    assert (signal.standard_error > plugin.standard_error).all()


def test_an_unidentified_signal_warns(train, moments):
    noise = train.y.copy(data=np.random.default_rng(0).normal(size=train.y.size))
    model = train.pleass.fit("x", noise, moments=moments)
    with pytest.warns(UserWarning, match="not identified"):
        model.pleass.predict(train, interval="signal")


def test_times_outside_the_domain(model):
    def predict(times, values, **options):
        return model.pleass.predict(fdxr.from_lists(times, x=values), **options)

    beyond = [[0.5, 1.5], [0.2]], [[3.0, 9.0], [1.0]]
    with pytest.warns(UserWarning, match="1 observation of 1 subject") as caught:
        nearest = predict(*beyond, outside="nearest")
    assert len(caught) == 1
    assert nearest.n_outside.values.tolist() == [1, 0]
    assert_same(nearest.prediction, predict([[0.5, 1], [0.2]], beyond[1]).prediction)
    without = predict([[0.5], [0.2]], [[3.0], [1.0]])
    assert_same(predict(*beyond, outside="drop").prediction, without.prediction)
    # This model was given its domain.
    assert_same(predict(*beyond).prediction, without.prediction)
    with pytest.raises(ValueError, match="outside the model's domain"):
        predict(*beyond, outside="raise")


def test_a_saved_model_predicts_the_same_in_another_process(model, new, tmp_path):
    model.to_netcdf(tmp_path / "model.nc")
    new.to_netcdf(tmp_path / "new.nc")
    script = (
        "import sys, fdxr, xarray as xr;"
        "model, new = map(xr.open_dataset, sys.argv[1:3]);"
        "model.pleass.predict(new).to_netcdf(sys.argv[3])"
    )
    paths = [tmp_path / name for name in ("model.nc", "new.nc", "result.nc")]
    subprocess.run([sys.executable, "-c", script, *paths], check=True)
    assert_same(xr.load_dataset(paths[2]), model.pleass.predict(new), 1e-13)


def test_results_take_the_users_names_and_units(train):
    data = train.rename(subject="id", time="day", x="bili")
    data.day.attrs, data.bili.attrs = {"units": "day"}, {"units": "mg/dl"}
    data.y.attrs = {"units": "kg"}
    model = data.pleass.fit("bili", "y")
    assert model.v_a.dims == ("day", "day_2")
    assert model.beta.units == "kg (mg/dl)-1 day-1"
    result = model.pleass.predict(data)
    assert (result.prediction.dims, result.prediction.units) == (("id",), "kg")


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ("X", "y", {}, "Did you mean 'x'"),
        ("x", "yy", {}, "Did you mean 'y'"),
        ("x", xr.DataArray([1.0, 2.0], dims="subject"), {}, "length 2"),
        ("x", "text", {}, "holds text"),
        ("x", "infinite", {}, "infinite"),
        ("x", "absent", {}, "at least two"),
        ("x", "y", {"cv": 1}, "cv must be from 2"),
        ("x", "y", {"cv": "lou"}, "'loo'"),
        ("x", "y", {"n_components": -1}, "n_components must be from 0"),
        ("x", "y", {"n_components": 3, "max_components": 2}, "above max_components"),
        ("x", "y", {"smoother": "loess"}, "smoother must be one of"),
        ("x", "y", {"bandwidth": 0.2}, "smoother='local_linear'"),
        ("x", "y", {"grid": 10**6}, "grid must be from 2"),
        ("x", "y", {"grid": [0, 1, 0.5]}, "increasing"),
        ("x", "y", {"domain": (5, 6)}, "inside the domain"),
        (
            "x",
            "y",
            {"smoother": "local_linear", "bandwidth": 1e-4},
            "smallest that works",
        ),
    ],
)
def test_bad_arguments_name_their_remedy(train, x, y, options, message):
    data = train.assign(
        text=train.y.astype(str),
        infinite=train.y.where(train.subject > 0, np.inf),
        absent=train.y * np.nan,
    )
    with pytest.raises(ValueError, match=message):
        data.pleass.fit(x, y, **options)


def test_calls_on_the_wrong_dataset_say_how_to_call(train, model):
    with pytest.raises(ValueError, match=r"model = data\.pleass\.fit"):
        train.pleass.predict(model)
    with pytest.raises(ValueError, match="is a fitted model"):
        model.pleass.fit("x", "y")


def test_a_name_of_ours_is_refused_with_its_rename(train):
    with pytest.raises(ValueError, match=r"rename\(\{'component'"):
        train.pleass.fit("x", train.y.expand_dims(component=2))
