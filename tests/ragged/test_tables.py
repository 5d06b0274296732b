import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdxr.ragged import from_dataframe, from_lists, open_dataset
from tests.ragged.cases import as_read


def table():
    return pd.DataFrame(
        {
            "id": ["b", "007", "b", "007"],
            "day": [5, 2, 1, 0],
            "x": [1.5, np.nan, 2.5, 3.5],
            "arm": ["p", "q", None, "q"],
        }
    )


def build(frame):
    return from_dataframe(frame, subject="id", time="day", per_subject=["arm"])


def test_subjects_are_sorted_by_label_and_rows_by_time():
    ds = build(table())
    assert ds.id.values.tolist() == ["007", "b"]
    assert ds.day.values.tolist() == [0, 2, 1, 5]
    assert ds.arm.values.tolist() == ["q", "p"]
    np.testing.assert_array_equal(ds.x, [3.5, np.nan, 2.5, 1.5])


def polars_table():
    return pytest.importorskip("polars").from_pandas(table())


@pytest.mark.parametrize(
    "make",
    [
        lambda: table().astype("category"),
        lambda: table().astype({"id": pd.CategoricalDtype(["z", "b", "007"])}),
        lambda: table().astype(object),
        lambda: table().convert_dtypes(),
        lambda: table().convert_dtypes(dtype_backend="pyarrow"),
        lambda: table().set_index(["id", "day"]),
        lambda: table().set_index("id", drop=False),
        lambda: table().to_dict("list"),
        polars_table,
        lambda: polars_table().lazy(),
    ],
)
def test_every_kind_of_table_gives_the_same_dataset(make):
    ds, expected = build(make()), build(table())
    xr.testing.assert_identical(ds, expected)
    assert dict(ds.dtypes) == dict(expected.dtypes)


def test_every_kind_of_column_survives_a_file(tmp_path):
    local = pd.to_datetime(["2020-03-28 12:00", "2020-03-29 12:00"])
    local = local.tz_localize("Europe/Paris")
    frame = pd.DataFrame(
        {
            "id": [1, 1],
            "visit date": local,
            "arrow": pd.array(local, "timestamp[us, tz=Europe/Paris][pyarrow]"),
            "date": [datetime.date(2020, 1, 1), None],
            "month": pd.period_range("2020-01", periods=2, freq="M"),
            "gap": pd.to_timedelta([1, None], "h"),
            "flag": [True, None],
            "price": [decimal.Decimal("1.5"), None],
            "mixed": [1, "a"],
        }
    )
    ds = from_dataframe(frame, "id", "visit date")
    assert "".join(v.dtype.kind for v in ds.data_vars.values()) == "MMMmffO"
    assert np.diff(ds["visit date"]) == np.timedelta64(23, "h")
    np.testing.assert_array_equal(ds.arrow, ds["visit date"])
    ds.reset_coords("visit date").to_netcdf(tmp_path / "table.nc")
    xr.testing.assert_equal(open_dataset(tmp_path / "table.nc"), ds)


def test_rows_without_a_subject_or_a_time_are_counted():
    frame = pd.DataFrame({"id": [1, None, 2, 1], "t": [0, 0, None, 1], "x": range(4)})
    with pytest.warns(
        UserWarning, match="2 of 4 rows: 1 without a subject.* 1 without"
    ):
        ds = from_dataframe(frame, "id", "t")
    assert as_read(ds) == {1: [(0, 0), (1, 3)], 2: []}
    assert ds.id.dtype == np.int64


def test_names_that_netcdf_forbids_are_changed_with_a_warning(tmp_path):
    frame = pd.DataFrame([range(5)], columns=["id ", "t", "mg/dl", "% fat", 7])
    with pytest.warns(UserWarning, match="'mg/dl' to 'mg_dl'"):
        ds = from_dataframe(frame, "id ", "t")
    ds.to_netcdf(tmp_path / "names.nc")
    assert list(open_dataset(tmp_path / "names.nc")) == ["mg_dl", "_% fat", "7"]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (table().rename(columns={"day": "Day"}), "Did you mean 'Day'"),
        (table().assign(rowsize=1), r"rename\(columns={'rowsize': 'rowsize_'}\)"),
        (table().assign(arm=list("pqrq")), "varies within 1 subject: 'b'"),
        (table().assign(day="monday"), "to_datetime"),
        (table().assign(day=np.inf), "infinite"),
        (table().assign(**{"a/b": 1, "a_b": 2}), "'a/b'"),
        (pd.concat([table(), table().x], axis=1), "more than one column named 'x'"),
    ],
)
def test_bad_tables_are_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        build(frame)


def test_from_lists():
    masked = np.ma.array([7, 8], mask=[False, True])
    ds = from_lists([[2, 1], [], [0, 1]], x=[[1, 2], [], masked], y=[1, None, 3])
    assert as_read(ds) == {0: [(1, 2), (2, 1)], 1: [], 2: [(0, 7)]}
    np.testing.assert_array_equal(ds.y, [1, np.nan, 3])


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ({"x": [[1], [2]]}, ValueError, "Subject 0 has 2 times but 1 value "),
        ({"x": [[1, 2]]}, ValueError, "length 1"),
        ({"x": {"a": [1, 2], "b": [3]}}, TypeError, "list"),
        ({"obs": [1, 2]}, ValueError, "'obs'"),
    ],
)
def test_bad_lists_are_refused(values, error, message):
    with pytest.raises(error, match=message):
        from_lists([[0, 1], [0]], **values)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_an_empty_label_is_no_subject(dtype):
    table = pd.DataFrame({"id": pd.Series(["a", "", None], dtype=dtype), "day": 0})
    with pytest.warns(UserWarning, match="2 without a subject"):
        assert from_dataframe(table, "id", "day").id.values.tolist() == ["a"]
