import numpy as np
import pytest
import xarray as xr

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
