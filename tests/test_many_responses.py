import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import fdxr
from tests.support import assert_same, nothing_computed, watched

pytestmark = pytest.mark.filterwarnings("ignore:The signal is not identified")


@pytest.fixture(scope="module")
def data():
    data = fdxr.simulate.pleass(120, seed=3)
    rng = np.random.default_rng(0)
    maps = np.tensordot(data.true_score.values, rng.normal(size=(9, 3, 2)), 1)
    maps += rng.normal(size=maps.shape) * [[1], [10], [1000]]
    maps[rng.random(maps.shape) < 0.2] = np.nan
    data = fdxr.simulate.pleass(120, seed=3, truth=False)
    data["map"] = ("subject", "lat", "lon"), maps
    return data.assign_coords(lat=[10, 20, 30], lon=["west", "east"])


@pytest.fixture(scope="module")
def model(data):
    return data.pleass.fit("x", "map", smoother="local_linear")


@pytest.mark.parametrize("smoother", ["likelihood", "local_linear", "face"])
@pytest.mark.parametrize("complete", [True, False])
def test_many_responses_equal_the_separate_fits(data, smoother, complete):
    maps = data["map"].fillna(0) if complete else data["map"]
    moments = data.fdxr.moments("x", smoother=smoother)
    model = data.pleass.fit("x", maps, moments=moments)
    assert len(np.unique(model.n_components)) > 1
    for where in ({"lat": lat, "lon": lon} for lat, lon in np.ndindex(3, 2)):
        alone = data.pleass.fit("x", maps[where], moments=moments)
        assert_same(model[where], alone, 1e-6)
        for interval in ("response", "signal"):
            together = model.pleass.predict(data, interval=interval)[where]
            assert_same(together, alone.pleass.predict(data, interval=interval))


@given(
    chunks=st.fixed_dictionaries(
        {
            "subject": st.integers(30, 120),
            "obs": st.integers(150, 600),
            "lat": st.integers(2, 3),
            "lon": st.integers(1, 2),
        }
    )
)
def test_any_chunking_equals_memory(data, model, chunks):
    lazy = data.chunk(chunks)
    chunked = lazy.pleass.fit("x", "map", smoother="local_linear")
    assert_same(chunked.pleass.predict(lazy).compute(), model.pleass.predict(data))


def test_lazy_responses_stay_lazy(data, model):
    def refuse(_):
        raise AssertionError("a response was computed")

    maps = data["map"].chunk(lat=1)
    poisoned = maps.copy(data=maps.data.map_blocks(refuse, meta=maps.data._meta))
    lazy = data.chunk(obs=200).pleass.fit("x", poisoned)
    assert lazy.beta.chunks == ((1, 1, 1), (2,), (101,))
    assert lazy.mu.chunks is None
    with nothing_computed():
        result = lazy.pleass.predict(
            watched(data.chunk(obs=200), "x"), interval="signal"
        )
        scores = lazy.pleass.transform(data)
        moments = data.fdxr.moments("x", poisoned)
        given = data.pleass.fit("x", poisoned, moments=moments, n_components=2)
    assert result.prediction.dims == ("subject", "lat", "lon")
    assert scores.dims == ("subject", "lat", "lon", "component")
    assert given.beta.chunks
    assert not model.chunks


def test_lazy_values_are_checked_as_they_are_computed(data):
    model = data.pleass.fit("x", data["map"].fillna(np.inf).chunk(lat=1))
    with pytest.raises(ValueError, match="infinite"):
        model.compute()


def test_a_lazy_model_goes_to_netcdf_and_back(data, model, tmp_path):
    lazy = data.pleass.fit("x", data["map"].chunk(lat=2), smoother="local_linear")
    lazy.to_netcdf(tmp_path / "model.nc")
    with xr.open_dataset(tmp_path / "model.nc", chunks={"lon": 1}) as saved:
        assert_same(saved.pleass.predict(data).compute(), model.pleass.predict(data))


def test_a_selection_of_the_model_predicts_that_selection(data, model):
    where = {"lat": [30, 10], "lon": "east"}
    expected = model.pleass.predict(data).sel(where)
    assert_same(model.sel(where).pleass.predict(data), expected)


@pytest.mark.parametrize("smoother", ["likelihood", "local_linear", "face"])
def test_a_response_that_nobody_has_spoils_no_other(data, smoother):
    maps = data["map"].where(data.lat != 20)
    with pytest.warns(UserWarning, match="2 of 6 responses"):
        model = data.pleass.fit("x", maps, smoother=smoother)
    is_missing = model.pleass.predict(data).upper.isnull()
    assert (is_missing == (data.lat == 20)).all()


def test_responses_are_matched_by_label(data):
    some = data.y.isel(subject=slice(None, 20, -1))
    expected = data.pleass.fit("x", data.y.where(data.subject > 20))
    assert_same(data.pleass.fit("x", some), expected)
