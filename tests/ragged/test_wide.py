"""Wide tables, with one row for each curve."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from fdxr.ragged import from_wide
from tests.support import shared_file

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = {"id": ["b", "a"], "x_10": [1.5, None], "x_2": [3, 4], "x_mean": [7.0, 8.0]}
TABLE = pd.DataFrame(COLUMNS)


@pytest.mark.parametrize(
    ("file", "prefix", "times"),
    [
        ("dti", "cca_", range(1, 94)),
        ("tecator", "absorp", range(1, 101)),
        ("gasoline", "nir_", range(900, 1701, 2)),
        ("orange_juice", "nir_", range(1, 701)),
        ("yeast_alpha", "alpha_", range(0, 120, 7)),
        ("phoneme_aa_ao", "x_", range(1, 257)),
    ],
)
def test_public_files(file, prefix, times):
    path = shared_file(f"data/{file}.csv")
    table, ds = pd.read_csv(path), from_wide(path, "curve", prefix)
    curves = table.filter(regex=f"^{prefix}")
    assert_array_equal(ds.time, times)
    np.testing.assert_allclose(ds.curve, curves, rtol=1e-12)
    assert set(ds.data_vars) == {"curve", *table.columns.difference(curves.columns)}


@pytest.mark.parametrize(
    "make",
    [
        lambda: TABLE,
        lambda: TABLE.set_index("id"),
        lambda: TABLE.convert_dtypes(dtype_backend="pyarrow"),
        lambda: TABLE.astype(object),
        lambda: pl.DataFrame(COLUMNS),
        lambda: io.StringIO("Title\nid;x_10;x_2;x_mean\nb;1,5;3;7\na;n/a;4;8"),
    ],
)
def test_kinds_of_table(make):
    ds = from_wide(make(), "x", "x_", subject="id")
    assert ds.x.dims == ("id", "time")
    assert list(ds.id) == ["b", "a"]
    assert_array_equal(ds.time, [2, 10])
    assert_array_equal(ds.x, [[3, 1.5], [4, np.nan]])
    assert_array_equal(ds.x_mean, [7, 8])


@pytest.mark.parametrize(
    ("names", "prefix", "times"),
    [
        (["t-1", "t0", "t1.5"], "t", [-1, 0, 1.5]),
        (["week-1", "week-2"], "week", [1, 2]),
        (["lag_-2", "lag_-1"], "lag_", [-2, -1]),
        (["pm2.5_1", "pm2.5_3"], "pm2.5_", [1, 3]),
        (["X900.5nm", "X902nm"], "X", [900.5, 902]),
        (["x.1", "x.2"], "x", [1, 2]),
        (["1e-05", "0.5"], "", [1e-5, 0.5]),
        ([0.25, 0.5], "", [0.25, 0.5]),
        (
            ["d2020-01-31", "d2020-02-29"],
            "d",
            np.array(["2020-01-31", "2020-02-29"], "M8"),
        ),
    ],
)
def test_times_come_from_the_names(names, prefix, times):
    table = pd.DataFrame([np.arange(len(names))], columns=names)
    for columns in (prefix, names[::-1]):
        ds = from_wide(table, "curve", columns)
        assert_array_equal(ds.time, times)
        assert_array_equal(ds.curve, table)


def test_given_times_follow_the_order_of_the_columns():
    ds = from_wide(TABLE, "x", ["x_2", "x_mean"], times=[0.9, 0.1])
    assert_array_equal(ds.x.sel(time=0.9), [3, 4])
    assert_array_equal(ds.subject, [0, 1])


def test_a_header_of_bare_numbers_is_found():
    ds = from_wide(io.StringIO("Spectra\nfat,850,852\n22,2.5,2.6\n8,2.7,2.8"), "x", "")
    assert_array_equal(ds.time, [850, 852])
    assert_array_equal(ds.fat, [22, 8])


def test_the_result_is_a_copy_and_survives_netcdf(tmp_path):
    table = pd.DataFrame({"x1": [1.0], "x2": [2.0], "g/l": [3.0]})
    with pytest.warns(UserWarning, match="'g/l' to 'g_l'"):
        ds = from_wide(table, "x", "x")
    ds.to_netcdf(tmp_path / "wide.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "wide.nc"), ds)
    ds.x.values[:] = 0
    assert table.x1[0] == 1


def test_rows_without_a_label_are_counted():
    with pytest.warns(UserWarning, match="1 of 2 rows"):
        ds = from_wide(TABLE.assign(id=[None, "a"]), "x", "x_", subject="id")
    assert_array_equal(ds.x, [[4, np.nan]])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"columns": "nir"}, "No column starts with 'nir'"),
        (TABLE, {"columns": ["x_3"]}, "no column 'x_3'"),
        (TABLE, {"columns": []}, "columns is empty"),
        (TABLE, {"columns": ["x_2", "x_mean"]}, "times="),
        (TABLE, {"times": [1, 2, 3]}, "3 times for 2 columns"),
        (TABLE, {"times": [1, 1]}, "'x_10' and 'x_2' have the same time"),
        (TABLE, {"times": [1, np.nan]}, "finite"),
        (TABLE, {"name": "x_mean"}, "is taken"),
        (TABLE.assign(time=1), {}, "rename"),
        (TABLE.assign(subject=1), {}, "subject='subject'"),
        (TABLE.assign(id="a"), {"subject": "id"}, "duplicate labels: 'a'"),
        (TABLE.assign(x_2=["3", "<0.5"]), {}, "'x_2' has '<0.5' in row 1"),
        (TABLE.assign(x_2=pd.Timestamp("2020")), {}, "'x_2' has .* not a number"),
        (io.StringIO("x_1,x_2\n1,low\n2,low"), {}, "'x_2' has 'low' on line 2"),
    ],
)
def test_refusals_name_the_cause(table, options, message):
    with pytest.raises(ValueError, match=message):
        from_wide(table, **{"name": "x", "columns": "x_", **options})


def row(names):
    return pd.DataFrame([np.arange(len(names), dtype=float)], columns=names)


@pytest.mark.parametrize(
    ("names", "prefix", "times", "units"),
    [
        (["t_30min", "t_1h", "t_2h"], "t_", [30, 60, 120], "min"),
        (["30min", "1h", "1.5 hours"], "", [30, 60, 90], "min"),
        (["day 1", "Week 2", "month 3"], None, [1, 14, 91.3125], "day"),
        (["bp_1d", "bp_1w", "bp_1y"], "bp_", [1, 7, 365.25], "days"),
        (["bp_day3", "bp_week1", "bp_week12"], "bp", [3, 7, 84], "day"),
        (["baseline", "week 4", "week 12"], None, [0, 4, 12], "week"),
        (["c_0", "c_1", "C_2"], "c_", [0, 1, 2], None),
        (["t_0,5", "t_1,5", "t_2"], "t_", [0.5, 1.5, 2], None),
        (["x1", "x2 ", " x3"], "x", [1, 2, 3], None),
        (["a_900nm", "a_1um"], "a_", [900, 1000], "nm"),
        (["a400cm-1", "a402cm-1"], "a", [400, 402], None),
        (["cd4_1", "cd4_2"], None, [1, 2], None),
    ],
)
def test_units_in_names_are_converted(names, prefix, times, units):
    ds = from_wide(row(names), "y", names if prefix is None else prefix)
    assert_array_equal(ds.time, times)
    assert_array_equal(ds.y, row(names))
    assert ds.time.attrs.get("units") == units


@pytest.mark.parametrize(
    ("names", "prefix"),
    [
        (["15/12/2019", "15/01/2020"], ""),
        (["bp_12/15/2019", "bp_1/15/2020"], "bp_"),
        (["bp_15 Dec 2019", "bp_15 Jan 2020"], None),
        (["d20191215", "d20200115"], "d"),
    ],
)
def test_dates_in_names(names, prefix):
    ds = from_wide(row(names), "y", names if prefix is None else prefix)
    assert_array_equal(ds.time, np.array(["2019-12-15", "2020-01-15"], "M8[D]"))


def test_months_and_clocks_in_names():
    months = from_wide(row(["m201912", "m202001"]), "y", "m").time
    assert_array_equal(months, np.array(["2019-12", "2020-01"], "M8[M]"))
    clocks = from_wide(row(["8:15", "8:45", "13:00"]), "y", "").time
    assert_array_equal(clocks, np.array([495, 525, 780], "m8[m]"))
    given = from_wide(row(["a", "b"]), "y", ["a", "b"], times=["30 min", "1 h"])
    assert_array_equal(given.time, [30, 60])


@pytest.mark.parametrize(
    "names",
    [
        ["pre_2", "post_1"],
        ["t_30m", "t_1h"],
        ["t_30", "t_1h"],
        ["t_0_25", "t_0_5"],
        ["t_0_5", "t_1_5"],
        ["12pm", "1pm"],
        ["1h15", "1h45"],
        ["X.2", "X0", "X1"],
        ["x1", "x1.1", "x2"],
        ["01/02/2020", "01/03/2020"],
        ["screening", "week 1"],
    ],
)
def test_names_that_leave_the_times_in_doubt_are_refused(names):
    with pytest.raises(ValueError, match="times="):
        from_wide(row(names), "y", names)


@pytest.mark.parametrize("lost", ["bp_baseline", "bp_0_5h", "bp_visit3", "bp_2 (redo)"])
def test_a_visit_that_the_prefix_misses_is_announced(lost):
    with pytest.warns(UserWarning, match="as per subject") as said:
        from_wide(row([lost, "bp_1", "bp_2", "bp_mean"]), "y", "bp_")
    assert lost in str(said[0].message)
    assert "bp_mean" not in str(said[0].message)


def test_hyphens_that_may_be_signs_are_announced():
    with pytest.warns(UserWarning, match="minus signs"):
        from_wide(row(["day-7", "day-3", "day-1"]), "y", "day")


PAIRED = """\
id,date2,value1,date1,value2,sex
b,15/03/2020,1,05/01/2020,2,f
a,,3,01/02/2020,,m
c,01/01/2020,5,20/06/2020,4,m
"""


@pytest.mark.parametrize("read", [io.StringIO, lambda t: pd.read_csv(io.StringIO(t))])
def test_paired_columns_give_each_subject_its_own_times(read):
    ds = from_wide(read(PAIRED), "v", "value", times="date", subject="id")
    assert (list(ds.id), list(ds.sex)) == (["b", "a", "c"], ["f", "m", "m"])
    assert_array_equal(ds.rowsize, [2, 1, 2])
    assert_array_equal(ds.v, [1, 2, 3, 4, 5])
    assert_array_equal(ds.time.dt.month, [1, 3, 2, 1, 6])
    with pytest.warns(UserWarning, match="1 value without a time.*'a'"):
        from_wide(read(PAIRED.replace(",,m", ",9,m")), "v", "value", "date", "id")
    with pytest.raises(ValueError, match="Cannot pair 'value2'"):
        from_wide(read(PAIRED.replace("date2", "date3")), "v", "value", "date", "id")


def test_paired_columns_in_several_units_and_an_empty_one():
    text = "t1,x1,t2,x2,t3,x3\nday 3,1,week 2,2,,"
    ds = from_wide(io.StringIO(text), "v", "x", times="t")
    assert (ds.time.values.tolist(), ds.time.units) == ([3, 14], "day")


def test_curves_are_cleaned_like_any_column():
    table = pd.DataFrame({"s": [1, 1], "k": [1, 2], "c1": ["<2", "3"], "c2": [-9, 4]})
    ds = from_wide(
        table, "c", "c", subject=["s", "k"], detection_limit="half", na_values=[-9]
    )
    assert list(ds.s_k) == ["1_1", "1_2"]
    assert_array_equal(ds.c, [[1, np.nan], [3, 4]])
    assert_array_equal(ds.c_censored, [[-1, 0], [0, 0]])
    assert from_wide(pd.DataFrame({"c1": ["5%"]}), "c", "c").c.units == "%"


def test_a_row_of_means_is_no_subject():
    with pytest.warns(UserWarning, match="Line 4 holds totals"):
        ds = from_wide(io.StringIO("id,x1\n1,2\n2,4\nMean,3"), "y", "x", subject="id")
    assert_array_equal(ds.id, [1, 2])
