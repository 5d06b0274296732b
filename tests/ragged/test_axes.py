"""The axis is never guessed wrong in silence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdxr.ragged._observations import observe, read_response, subject_hint

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
OWN = np.sort(RNG.uniform(0, 100, (9, 8)), axis=1)
X = RNG.normal(size=OWN.shape)
DECLARED = [
    {"axis": "Z"},
    {"axis": "T"},
    {"positive": "down"},
    {"standard_name": "sea_water_pressure"},
    {"standard_name": "time"},
    {"units": "decibar"},
]
SLOTS = {
    "none": lambda ds: ds,
    "transposed": lambda ds: ds.transpose(),
    "counter": lambda ds: ds.assign_coords(b=range(8)),
    "floats": lambda ds: ds.assign_coords(b=np.arange(8.0)),
    "sliced": lambda ds: ds.assign_coords(b=range(8)).isel(b=slice(2, None)),
    "thinned": lambda ds: ds.assign_coords(b=range(8)).isel(b=slice(None, None, 2)),
}


def found(ds, name="x", **options):
    observations = observe(ds, [name], **options)
    return observations.subject, observations.axis.name


def arrays(values=OWN, **attrs):
    return xr.Dataset({"x": (("a", "b"), X), "p": (("a", "b"), values, attrs)})


@pytest.mark.parametrize("slots", SLOTS)
@pytest.mark.parametrize("attrs", DECLARED, ids=str)
def test_a_declared_axis_beats_the_slot_number(attrs, slots):
    assert found(SLOTS[slots](arrays(**attrs))) == ("a", "p")


@pytest.mark.parametrize("slots", SLOTS)
def test_naming_the_time_settles_the_dimensions(slots):
    ds = xr.Dataset({"names": (("a", "k"), np.ones((9, 2)))}).merge(arrays())
    ragged = SLOTS[slots](ds).fdxr.to_ragged(time="p")
    assert ragged.rowsize.dims == ("a",)


@pytest.mark.parametrize(
    "attrs", [{"units": "mmHg"}, {"units": "W m-2", "positive": "up"}], ids=str
)
def test_a_measurement_is_not_taken_for_the_axis(attrs):
    ds = arrays(X + 100, **attrs).rename(a="id", b="visit")
    assert found(ds) == found(ds, "p") == ("id", "visit")
    assert found(arrays().rename(a="id", p="height")) == ("id", "b")


def test_a_real_coordinate_is_kept():
    days = [0, 1, 7, 14, 28, 56, 90, 180]
    ds = arrays(axis="Z").rename(a="id").assign_coords(b=days)
    assert found(ds) == ("id", "b")
    assert found(ds.assign_coords(b=("b", range(8), {"units": "days"}))) == ("id", "b")


def test_two_declared_axes_need_a_choice():
    ds = arrays(axis="Z").assign(q=lambda ds: ds.p.copy())
    with pytest.raises(ValueError, match="time=, among 'p', 'q'"):
        found(ds)
    assert found(ds.rename(q="p_ADJUSTED")) == ("a", "p")
    with pytest.warns(UserWarning, match="time='p_ADJUSTED'"):
        found(ds.rename(q="p_ADJUSTED", x="x_ADJUSTED"), "x_ADJUSTED")


def test_a_response_along_time_does_not_swap_the_axes():
    ds = xr.Dataset(
        {"x": (("site", "time"), X), "y": ("time", X[0])},
        {"time": pd.date_range("2020", periods=8)},
    )
    observations = observe(ds, ["x"], subject=subject_hint(ds, "y"))
    with pytest.raises(ValueError, match=r"each of 8 times.*each of 9 subjects"):
        read_response(observations, "y")
    spectra = ds.rename(site="nm").assign_coords(nm=np.linspace(900, 950, 9))
    assert found(spectra, subject="time") == ("time", "nm")


def test_other_shapes_are_named():
    cube = xr.Dataset({"x": (("id", "time", "channel"), np.ones((2, 3, 2)))})
    with pytest.raises(ValueError, match=r"to_dataset\('channel'\)"):
        found(cube)
    apart = xr.Dataset({"a": (("id", "s"), X), "b": (("id", "t"), X)})
    with pytest.raises(ValueError, match="share one time axis"):
        observe(apart, ["a", "b"])


def test_a_model_takes_one_curve_without_a_label():
    ds = xr.Dataset({"x": (("id", "time"), X), "y": ("id", X[:, 0])})
    model = ds.apls.fit("x", "y", n_components=1)
    one = model.apls.predict(ds.isel(id=3)).prediction
    assert one.item() == pytest.approx(model.apls.predict(ds).prediction[3].item())
