import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fdxr.ragged._observations import observe, read_response, subject_hint
from tests.ragged.cases import laid_out, random_curves, small
from tests.support import nothing_computed

Y = [30, 10, 20]


def read(y, ds=None):
    return read_response(observe(small() if ds is None else ds, ["x"]), y)


@pytest.mark.parametrize(
    "y",
    [
        "y",
        Y,
        pd.Series(Y),
        pd.Series([10, 20, 30], ["b", "c", "a"]),
        small().y.sortby(small().y),
        xr.DataArray(Y, dims="subject"),
        xr.DataArray([30, np.nan, 10, 10, np.nan, 20], dims="obs"),
    ],
)
def test_every_form_gives_the_subjects_order(y):
    result = read(y)
    assert result.values.tolist() == Y
    assert list(result.coords) == ["subject"]
    assert result.subject.values.tolist() == ["a", "b", "c"]


def test_some_subjects_stay_lazy_and_labelled():
    y = xr.DataArray(
        [[1, 2], [3, 4]], {"voxel": [7, 8], "subject": ["c", "a"]}, attrs={"units": "m"}
    )
    with nothing_computed():
        result = read(y.chunk(voxel=1))
    np.testing.assert_array_equal(result, [[2, 4], [np.nan, np.nan], [1, 3]])
    assert (result.attrs, result.voxel.values.tolist()) == ({"units": "m"}, [7, 8])


def test_names_make_a_response_dimension():
    ds = small().assign(z=("obs", [1, 1, 2, 2, 3, 3]))
    result = read(["z", "y"], ds)
    assert result.response.values.tolist() == ["z", "y"]
    assert result.values.tolist() == [[1, 30], [2, 10], [3, 20]]


def test_text_along_the_rows_stays_text():
    ds = small().assign(arm=("obs", list("ppqqpp")))
    assert read("arm", ds).values.tolist() == ["p", "q", "p"]


def test_a_response_along_scattered_rows_follows_them():
    ds = laid_out(random_curves(3), "indexed")
    ds["z"] = ("row", ds.y.values[ds.i])
    for y in ("z", ds.z):
        result = read(y, ds).dropna("id")
        assert len(result) > 1
        np.testing.assert_array_equal(result, result.id * 10)


def test_unknown_labels_are_counted():
    with pytest.warns(UserWarning, match="1 of the response's 3 labels"):
        assert read(small().y, small().fdxr.sel(["c", "a"])).values.tolist() == [20, 30]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ("Y", "Did you mean 'y'"),
        ("x", r"varies within subjects.*ds\.fdxr\.last\('x'\)"),
        ([1, 2], "length 2, but there are 3"),
        (["y", "y"], "duplicate"),
        (xr.DataArray(Y, dims="patient"), "rename"),
        (xr.DataArray(Y, {"subject": [1, 2, 3]}), "None of the response's labels"),
        (xr.DataArray(Y, {"subject": ["a", "a", "b"]}), "duplicate labels: 'a'"),
        (small().y.where(small().x > 0), r"ds\.fdxr\.where"),
    ],
)
def test_bad_responses_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        read(y)


def test_the_response_hints_at_the_subjects():
    ds = xr.Dataset({"x": (("b", "a"), [[0]]), "y": (("voxel", "a"), [[0]])})
    assert subject_hint(ds, "y") == subject_hint(ds, ds.y) == "a"
    assert subject_hint(ds, None) is None


def test_subjects_may_have_a_multi_index():
    ds = laid_out(random_curves(0), "orthogonal").drop_vars("id")
    position = np.arange(ds.sizes["id"])
    ds = ds.assign_coords(site=("id", position // 2), bed=("id", position % 2))
    ds = ds.set_index(id=["site", "bed"])
    for y in ("y", ds.y[::-1]):
        xr.testing.assert_equal(read_response(observe(ds, ["x"]), y), ds.y)
