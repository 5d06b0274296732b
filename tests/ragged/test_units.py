import numpy as np
import pytest
import xarray as xr

import fdxr
from fdxr._model.labels import stored_units
from fdxr.ragged._time import TimeAxis
from fdxr.ragged._units import conversion, in_units


@pytest.mark.parametrize(
    "spellings",
    [
        ["dbar", "decibar", "Decibars", "db", "dBar"],
        ["degC", "degree_Celsius", "degrees_C", "°C", "Celsius", "deg C", "DEGREES C"],
        ["K", "kelvin", "degK"],
        ["psu", "PSU", "1e-3", "PSS-78"],
        [
            "umol/kg",
            "micromole/kg",
            "µmol kg-1",
            "umol.kg^-1",
            "micromoles per kilogram",
        ],
        ["mg/dl", "mg/dL", "mg dl-1"],
        ["g/l", "mg/ml", "kg m-3"],
        ["S/m", "mhos/m", "S m-1"],
        ["degrees_north", "degree_N", "degreesN"],
        ["visit", "Visits"],
    ],
)
def test_spellings_of_one_unit_agree(spellings):
    for spelling in spellings:
        assert conversion(spelling, spellings[0]) == (1, 0), spelling


@pytest.mark.parametrize(
    ("value", "source", "expected", "target"),
    [
        (300, "K", 26.85, "degC"),
        (212, "degF", 100, "degC"),
        (1, "dbar", 100, "hPa"),
        (760, "mmHg", 1.000000142, "atm"),
        (1, "mg/dl", 0.01, "g/L"),
        (1, "m/s", 3.6, "km h-1"),
        (1, "K/m", 1000, "degC/km"),
        (1, "Mm", 1e9, "mm"),
        (50, "%", 0.5, "1"),
        (24, "months", 2, "years"),
    ],
)
def test_conversions(value, source, expected, target):
    scale, shift = conversion(source, target)
    assert value * scale + shift == pytest.approx(expected)


@pytest.mark.parametrize(
    "pair",
    [
        ("dbar", "m"),
        ("mg/dl", "umol/l"),
        ("ml/l", "mg/kg"),
        ("1", "1e-3"),
        ("mM", "mm"),
        ("degrees_north", "degrees_east"),
        ("log(mg/dl)", "mg/dl"),
    ],
)
def test_what_cannot_be_converted(pair):
    assert conversion(*pair) is None


def test_a_difference_of_temperatures_is_not_shifted():
    attrs = {"units": "K", "units_metadata": "temperature: difference"}
    assert in_units(xr.Variable((), 2.0, attrs), "x", {"units": "degC"}, "") == 2


@pytest.mark.parametrize(
    "attrs", [{"positive": "UP"}, {"standard_name": "height"}], ids=str
)
def test_an_axis_that_points_the_other_way_is_turned(attrs):
    depth = TimeAxis.of(xr.DataArray([0], attrs={"units": "m", "positive": "down"}))
    heights = xr.DataArray([-100, -250], attrs={"units": "cm", **attrs})
    np.testing.assert_array_equal(depth.to_numbers(heights), [1, 2.5])


def measured():
    ds = fdxr.simulate.pleass(60, seed=1)
    ds["age"] = "subject", np.random.default_rng(0).uniform(1, 9, 60), {"units": "yr"}
    ds.x.attrs.update(units="degC")
    ds.time.attrs.update(units="m", positive="down")
    return ds


def otherwise(ds):
    return ds.assign(
        x=(ds.x + 273.15).assign_attrs(units="K"),
        age=(ds.age * 12).assign_attrs(units="months"),
    ).assign_coords(time=(ds.time * -100).assign_attrs(units="cm", positive="up"))


@pytest.mark.parametrize("lazy", [False, True])
def test_new_data_are_converted_to_the_models_units(lazy, tmp_path):
    ds = measured()
    fitted = ds.pleass.fit("x", "y", covariates="age", smoother="face")
    fitted.to_netcdf(tmp_path / "model.nc")
    model, new = xr.load_dataset(tmp_path / "model.nc"), otherwise(ds)
    found = model.pleass.predict(new.chunk(obs=100) if lazy else new)
    assert bool(found.prediction.chunks) == lazy
    expected = model.pleass.predict(ds).prediction
    np.testing.assert_allclose(found.prediction, expected, rtol=1e-8)
    for name in ("x", "age"):
        with pytest.raises(ValueError, match=f"units of '{name}' are 'psu'"):
            model.pleass.predict(ds.assign({name: ds[name].assign_attrs(units="psu")}))


@pytest.mark.parametrize("derivative", [0, 1])
def test_dense_curves_are_converted_before_their_derivative(derivative):
    x = np.random.default_rng(0).normal(size=(30, 20)).cumsum(1)
    ds = xr.Dataset(
        {
            "x": (("id", "time"), x, {"units": "degC", "positive": "up"}),
            "age": ("id", x[:, 5]),
        },
        {"time": ("time", np.arange(20.0), {"units": "m", "positive": "down"})},
    )
    model = ds.apls.fit("x", "age", n_components=2, derivative=derivative)
    expected = model.apls.predict(ds).prediction
    for new in (otherwise(ds), ds.assign(x=(-ds.x).assign_attrs(positive="down"))):
        np.testing.assert_allclose(model.apls.predict(new).prediction, expected)


def test_moments_in_other_units_are_refused():
    ds = measured()
    moments = ds.fdxr.moments("x", smoother="face")
    with pytest.raises(ValueError, match="moments are for 'x'"):
        ds.assign(x=otherwise(ds).x.variable).pace.fit("x", moments=moments)


def test_an_earlier_model_goes_by_the_units_of_its_mean():
    model = xr.Dataset({"mu": ((), 0, {"units": "K"})}, attrs={"predictor": "x"})
    assert stored_units(model) == {"x": {"units": "K"}}
    assert stored_units(model.assign_attrs(derivative=1)) == {}
