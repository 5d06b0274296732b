import datetime
import pickle

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdxr.ragged import from_lists
from fdxr.ragged._observations import observe
from fdxr.ragged._time import TimeAxis
from tests.ragged.cases import as_read, small

DATES = pd.to_datetime(["1970-01-02 00:00", "1970-03-01 12:00"])
NOLEAP = np.array(
    [cftime.DatetimeNoLeap(1970, 1, 2), cftime.DatetimeNoLeap(1970, 3, 1, 12)]
)
DAYS = np.array([1, 59.5])


def coordinate(values, **attrs):
    return xr.DataArray(values, dims="t", name="t", attrs=attrs)


def axis(values=DAYS, **attrs):
    return TimeAxis.of(coordinate(values, **attrs))


KINDS = [
    coordinate(DAYS, units="m", long_name="depth"),
    coordinate(DAYS, units="days since 1970-01-01"),
    coordinate(DATES),
    coordinate(pd.to_timedelta(DAYS, "D")),
    coordinate(NOLEAP),
]


@pytest.mark.parametrize("given", KINDS)
def test_an_axis_survives_a_file(given, tmp_path):
    original = TimeAxis.of(given)
    np.testing.assert_array_equal(original.to_numbers(given), DAYS)
    xr.testing.assert_identical(original.coordinate(DAYS), given.variable)
    model = xr.Dataset(
        {"grid": ("t", DAYS, original.to_attrs())}, {"t": original.coordinate(DAYS)}
    )
    model.to_netcdf(tmp_path / "model.nc")
    grid = xr.load_dataset(tmp_path / "model.nc").grid
    assert TimeAxis.from_attrs(grid.attrs) == pickle.loads(pickle.dumps(original))
    np.testing.assert_array_equal(grid, DAYS)


@pytest.mark.parametrize(
    ("target", "given"),
    [
        (axis(DATES), ["1970-01-02", "1970-03-01 12:00"]),
        (axis(DATES), DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (axis(DATES), coordinate(DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"))),
        (axis(DATES), [datetime.date(1970, 1, 2), datetime.datetime(1970, 3, 1, 12)]),
        (axis(DATES), coordinate(DAYS * 86400, units="seconds since 1970")),
        (
            axis(DATES),
            coordinate(DAYS * 24 - 23, units="hours since 1970-1-2 0:0 +01:00"),
        ),
        (axis(units="days since 1970-01-01"), DATES),
        (axis(NOLEAP), ["1970-01-02", "1970-03-01 12:00"]),
        (
            axis(NOLEAP),
            coordinate(DAYS, units="days since 1970-1-1", calendar="365_day"),
        ),
        (axis(units="days"), coordinate(DAYS * 24, units="h")),
        (axis(units="days"), ["1D", "59D12h"]),
        (axis(units="days"), coordinate(DAYS)),
        (axis(pd.to_timedelta(DAYS, "D")), coordinate(DAYS / 7, units="weeks")),
        (axis(units="m"), coordinate(DAYS * 100, units="cm")),
    ],
)
def test_times_are_converted_where_the_units_say_how(target, given):
    np.testing.assert_allclose(target.to_numbers(given), DAYS, rtol=1e-15)


@pytest.mark.parametrize(
    ("target", "source"),
    [
        (axis(DATES), axis()),
        (axis(DATES), axis(units="days")),
        (axis(DATES), axis(NOLEAP)),
        (axis(), axis(pd.to_timedelta(DAYS, "D"))),
        (axis(units="days"), axis(units="m")),
        (axis(units="dbar"), axis(units="visit")),
    ],
)
def test_other_times_are_refused(target, source):
    with pytest.raises(ValueError, match="do not say how"):
        target.require_convertible(source)


def test_new_data_are_read_on_the_models_axis():
    ds = small()
    ds = ds.assign_coords(time=(ds.time * 24).assign_attrs(units="hours"))
    assert as_read(ds.chunk(obs=2), axis=axis(units="days")) == as_read(small())


def test_widths():
    assert axis(DATES).to_width("36h") == 1.5
    assert axis(units="hours since 2000-1-1").to_width(datetime.timedelta(1)) == 24
    assert axis(units="hours since 2000-1-1").unit == "hours"
    for target, width in [(axis(), "30D"), (axis(DATES), "wide"), (axis(DATES), "30")]:
        with pytest.raises(ValueError, match="Give a number"):
            target.to_width(width)


@pytest.mark.parametrize("chunk", [None, 2])
@pytest.mark.parametrize(
    "kind",
    [
        lambda days: days,
        lambda days: np.datetime64("2020-01-01") + days.astype("m8[D]"),
        lambda days: days.astype("m8[D]"),
        lambda days: cftime.num2date(days, "days since 2020-1-1", "360_day"),
    ],
)
def test_align_time(kind, chunk):
    times = [kind(np.array([3, 5], np.uint8)), [], kind(np.array([40, 47], np.uint8))]
    ds = from_lists(times, x=[[1, 2], [], [3, 4]])
    ds["entry"] = ("subject", kind(np.array([4, 0, 30], np.uint8)))
    ds = ds.chunk(obs=chunk) if chunk else ds
    for origin, expected in [
        ("first", [0, 2, 0, 7]),
        ("last", [-2, 0, -7, 0]),
        ("entry", [-1, 1, 10, 17]),
        (ds.entry[::-1], [-1, 1, 10, 17]),
        (kind(np.array([3]))[0], [0, 2, 37, 44]),
    ]:
        aligned = ds.fdxr.align_time(origin)
        assert [t for each in as_read(aligned).values() for t, _ in each] == expected
        assert observe(aligned, ["x"]).axis.kind in ("number", "duration")


def test_align_time_converts_the_origin_and_counts_what_has_none():
    ds = small()
    ds["time"].attrs["units"] = "days since 2020-01-01"
    ds["entry"] = ("subject", pd.to_datetime(["2019-12-31", None, "2020-01-03"]))
    with pytest.warns(UserWarning, match="missing for 1 subject,"):
        time = ds.fdxr.align_time("entry").time
    np.testing.assert_array_equal(time, [1, 4, np.nan, np.nan, 0, 3])
    assert time.attrs["units"] == "days"


def dated():
    days = np.array([0, 30, 730, 731]).astype("m8[D]")
    return from_lists([np.datetime64("2020-01-01") + days], x=[[1, 2, 3, 4]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chunk", [None, 2])
def test_align_time_in_a_unit(chunk):
    ds = dated().chunk(obs=chunk) if chunk else dated()
    days = ds.fdxr.align_time(unit="days")
    assert (days.time.units, bool(days.time.chunks)) == ("days", bool(chunk))
    assert days.fdxr.where(days.time <= 730).time.values.tolist() == [0, 30, 730]
    weeks = days.fdxr.align_time("last", unit="weeks").time
    np.testing.assert_allclose(weeks, np.array([-731, -701, -1, 0]) / 7)
    with pytest.raises(ValueError, match="cannot be converted to 'm'"):
        ds.fdxr.align_time(unit="m")
    with pytest.raises(ValueError, match="has no units"):
        small().fdxr.align_time(unit="days")


@pytest.mark.filterwarnings("ignore:The .generic. unit")  # NumPy 2.5 objects too.
@pytest.mark.filterwarnings("error::fdxr.exceptions.FdxrWarning")
@pytest.mark.parametrize("chunk", [None, 2])
def test_durations_compared_with_a_number_are_announced(chunk):
    ds = (dated().chunk(obs=chunk) if chunk else dated()).fdxr.align_time()
    for mask in (ds.time <= 730, ds.time > 365, (ds.time < 9) & (ds.x > 0)):
        with pytest.warns(UserWarning, match=r"align_time\(unit='days'\)"):
            ds.fdxr.where(mask)
    assert ds.fdxr.where(ds.time <= np.timedelta64(730, "D")).sizes["obs"] == 3
    assert ds.fdxr.where(ds.x == 1).sizes["obs"] == 1
    assert ds.fdxr.where((ds.time <= 0).values).sizes["obs"] == 1


def test_text_compared_with_a_number_is_announced():
    ds = from_lists([[0, 1]], flag=[["1", "4"]])
    with pytest.warns(UserWarning, match="'flag' is text"):
        ds.fdxr.where(ds.flag == 1)
