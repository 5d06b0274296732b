import sys

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose

import fdxr

# The PBC sample has an albumin of 8.01 and some prothrombin times over 30.
pytestmark = pytest.mark.filterwarnings("ignore::fdxr.exceptions.OutlierWarning")

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    data = fdxr.datasets.pbc()[
        ["albumin", "protime", "bili", "rowsize", "status", "age"]
    ]
    return data.assign(last=data.fdxr.last("bili"), died=data.status == 2)


@pytest.fixture(scope="module")
def model(data):
    with pytest.warns(fdxr.exceptions.SkewWarning):
        return data.pleass.fit("albumin", "last", covariates="age")


def by_title(figure):
    figure.canvas.draw()
    return {
        ax.get_title().partition(":")[0]: ax for ax in figure.axes if ax.get_title()
    }


def test_curves_shows_every_observation_under_the_users_names(data):
    _, ax = pyplot.subplots()
    assert data.fdxr.plot.curves("albumin", n_lines=3, ax=ax) is ax
    assert sorted(ax.lines[0].get_ydata()) == sorted(data.albumin.values)
    assert len(ax.lines) == 4
    assert ax.get_ylabel() == "serum albumin [g/dl]"


def test_many_curves_become_a_density():
    data = fdxr.simulate.pleass(30_000, truth=False)
    (mesh,) = data.chunk(obs=50_000).fdxr.plot.curves("x").collections
    assert mesh.get_array().sum() == data.sizes["obs"]


def test_design_counts_pairs_within_subjects():
    data = fdxr.from_lists([[0, 0.1, 1], [1], [0, 1]], x=[[1, 2, 3], [4], [5, np.nan]])
    (mesh,) = data.fdxr.plot.design(bins=2).collections
    assert mesh.get_array().filled(0).tolist() == [[2, 2], [2, 0]]


def test_moments_are_drawn_from_data_or_as_they_are(data):
    moments = data.fdxr.moments("albumin", "last")
    for figure in (
        data.fdxr.plot.moments("albumin", "last"),
        moments.fdxr.plot.moments(),
    ):
        drawn = by_title(figure)["Covariance with last"].lines[-1]
        assert_allclose(drawn.get_ydata(), moments.v_c)


def test_a_regression_shows_its_slope_and_its_choice(model):
    axes = by_title(model.pleass.plot())
    assert list(axes) == ["Mean", "Covariance", "Slope", "Cross-validation"]
    assert_allclose(axes["Slope"].lines[-1].get_ydata(), model.beta)
    assert "(g/dl)⁻¹ days⁻¹" in axes["Slope"].get_ylabel()
    assert axes["Cross-validation"].lines[-1].get_xdata() == model.n_components.item()


def test_components_show_their_modes_and_subjects_their_bands(data):
    model = data.pace.fit(["protime", "albumin"], n_components=2)
    assert {"Mode 1", "Mode 2", "Scree"} <= set(by_title(model.pace.plot()))
    ax = by_title(data.fdxr.plot.subjects(model, [7, 2], x="albumin"))["id 2"]
    one = data.fdxr.sel([2])
    curve = model.pace.reconstruct(one).prediction.sel(predictor="albumin")
    assert_allclose(ax.lines[0].get_ydata(), curve[0])
    assert_allclose(ax.lines[1].get_ydata(), one.albumin)


@pytest.mark.parametrize("link", ["additive", "surface"])
def test_slicing_shows_directions_and_links_over_dates(link):
    data = fdxr.simulate.fcs(100, truth=False)
    days = (data.time.values * 1e6).astype("m8[s]")
    data = data.assign_coords(time=("obs", np.datetime64("2020-01-01") + days))
    model = data.fcs.fit("x", "y", link=link, n_components=2, n_eigenfunctions=3)
    axes = by_title(model.fcs.plot())
    assert_allclose(axes["Directions"].lines[-1].get_ydata(), model.direction[1])
    assert bool(axes["Link"].collections) == (link == "surface")


def test_many_responses_ask_for_a_selection():
    rng = np.random.default_rng(0)
    x = xr.DataArray(rng.normal(size=(30, 8)), {"time": range(8)}, ("subject", "time"))
    data = xr.Dataset({"x": x, "a": x.sum("time"), "b": x.max("time")})
    model = data.apls.fit("x", ["a", "b"])
    with pytest.raises(ValueError, match=r"sel\(\{'response': 'a'\}\)"):
        model.apls.plot()
    slope = by_title(model.apls.plot(response="b"))["Slope"].lines[-1]
    assert_allclose(slope.get_ydata(), model.beta.sel(response="b"))
    assert "2, along response" in model.apls.summary()


def test_predictions_are_matched_to_responses_by_label(data, model):
    result = model.pleass.predict(data)
    ax = result.fdxr.plot.predictions(data["last"][::-1])
    assert_allclose(
        ax.collections[1].get_offsets(), np.c_[data["last"], result.prediction]
    )


def test_probabilities_are_drawn_as_calibration(data):
    result = data.pleass.fit("albumin", "died", family="binomial").pleass.predict(data)
    predicted, share = result.fdxr.plot.predictions(data.died).lines[0].get_data()
    assert np.all(np.diff(predicted) > 0)
    assert share.mean() == pytest.approx(data.died.values.mean(), abs=0.01)


def test_summary_gives_the_fit_and_the_warnings(data, model):
    r2 = 1 - model.cv_error.min() / model.cv_error[0]
    assert f"R² {r2.item():.3f}" in model.pleass.summary()
    assert "312 subjects, 1,945 observations" in model.pleass.summary()
    with pytest.warns(UserWarning, match="outside the domain"):
        narrow = data.pace.fit("albumin", domain=(0, 3000))
    assert "outside the domain" in narrow.pace.summary()


def test_without_matplotlib_the_extra_is_named(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"fdxr\[plot\]"):
        model.pleass.plot()
