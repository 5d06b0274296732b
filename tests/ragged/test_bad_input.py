"""Mistakes end in an error that says what to do, never in a wrong answer."""

import numpy as np
import pytest
import xarray as xr

from fdxr.ragged import from_lists, open_dataset
from fdxr.ragged._observations import observe
from fdxr.ragged._operations import grid as _grid
from tests.ragged.cases import as_read, laid_out, random_curves, small

MOVES = {
    "sort subjects": lambda ds: ds.sortby("y"),
    "sort rows": lambda ds: ds.sortby("time"),
    "some subjects": lambda ds: ds.isel(subject=[0, 1]),
    "one subject": lambda ds: ds.isel(subject=0),
    "some rows": lambda ds: ds.isel(obs=slice(4)),
    "both, out of step": lambda ds: ds.isel(subject=[0, 1], obs=slice(2, 6)),
    "merge": lambda ds: ds.merge(
        xr.Dataset({"z": ("subject", [1])}, {"subject": ["A"]}), join="outer"
    ),
    "where": lambda ds: ds.where(ds.y > 15),
}


@pytest.fixture(scope="module", params=["memory", "xarray", "foreign", "foreign lazy"])
def guarded(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("moves") / "curves.nc"
    if request.param == "memory":
        return small()
    if request.param == "xarray":
        small().to_netcdf(path)
        return xr.load_dataset(path)
    small().drop_vars(["rowstart", "rowowner"]).to_netcdf(path)
    ds = open_dataset(path, chunks=4 if "lazy" in request.param else None)
    return ds.assign(y=ds.y.compute())


@pytest.mark.parametrize("move", MOVES)
def test_plain_xarray_never_mismatches_subjects(guarded, move):
    with pytest.raises(ValueError, match=r"ds\.fdxr\.isel"):
        as_read(MOVES[move](guarded))


@pytest.mark.parametrize(
    "operation",
    [
        lambda ds: ds.fdxr.isel([0]),
        lambda ds: ds.fdxr.where(ds.x > 0),
        lambda ds: ds.fdxr.last("x").compute(),
        lambda ds: as_read(ds.fdxr.to_ragged()),
        lambda ds: ds.fdxr.to_grid().compute(),
        lambda ds: ds.fdxr.to_dataframe(),
        lambda ds: ds.fdxr.align_time().compute(),
    ],
)
def test_no_operation_hides_a_mismatch(guarded, operation):
    with pytest.raises(ValueError, match=r"ds\.fdxr\.isel"):
        operation(guarded.sortby("y"))


def counted(counts):
    return (
        small().drop_vars(["rowstart", "rowowner"]).assign(rowsize=("subject", counts))
    )


def indexed(value):
    ds = laid_out(random_curves(0), "indexed")
    return ds.assign(i=ds.i.where(ds.i > 0, value).assign_attrs(ds.i.attrs))


@pytest.mark.parametrize(
    ("ds", "message"),
    [
        (counted([7, -1, 0]), "negative"),
        (counted([2.5, 1.5, 2]), "whole"),
        (counted([2, 2, 1]), "add up to 5, but there are 6"),
        (counted([2**63 - 1, 2**63 - 1, 8]), "add up"),
        (indexed(99), "out of range"),
        (indexed(-1), "out of range"),
        (small().assign_coords(subject=["a", "b", "a"]), "duplicate labels: 'a'"),
        (small().assign_coords(subject=[2, 1, 2]), "duplicate labels: 2"),
        (small().rename(x="X"), "Did you mean 'X'"),
        (small().assign(x=("obs", list("abcdef"))), "text"),
        (small().assign(x=small().y), "not one value for each observation"),
        (small().assign(x=small().x.where(small().x > 1, np.inf)), "'x' has infinite"),
        (small().assign(time=("obs", [np.inf] * 6)), "'time' has infinite"),
        (small().assign(time=("obs", list("abcdef"))), "to_datetime"),
        (small().isel(subject=1), "chose one subject"),
        (small()[["x"]], r"ds\[\[\.\.\., 'rowsize'\]\]"),
        (xr.Dataset({"x": ("a", [1.0])}), "no curves"),
        (xr.Dataset({"x": (("a", "b"), [[1.0]])}), "time="),
    ],
)
def test_bad_data_are_refused(ds, message):
    with pytest.raises(ValueError, match=message):
        observe(ds, ["x"])


def test_lazy_values_are_checked_in_the_graph():
    ds = small().assign(x=("obs", [1, 2, 3, 4, 5, np.inf])).chunk(obs=2)
    blocks = observe(ds, ["x"]).blocks
    with pytest.raises(ValueError, match="infinite"):
        blocks.total(len)


def test_values_without_a_time_are_counted():
    ds = small().assign(time=("obs", [0, np.nan, 1, 4, 2, 5]))
    with pytest.warns(UserWarning, match="Left out 1 value w"):
        assert as_read(ds)["a"] == [(0, 1)]
    blocks = observe(ds.chunk(obs=2), ["x"]).blocks
    with pytest.warns(UserWarning, match="Left out values that have no time"):
        blocks.total(len)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda ds: ds.fdxr.isel(3), ValueError, "out of range for 3"),
        (lambda ds: ds.fdxr.isel("a"), TypeError, r"ds\.fdxr\.sel"),
        (lambda ds: ds.fdxr.isel([True, False]), ValueError, "length 2"),
        (lambda ds: ds.fdxr.isel(ds.x > 0), ValueError, r"ds\.fdxr\.where"),
        (lambda ds: ds.fdxr.sel(["a", "z"]), ValueError, "label 'z'"),
        (lambda ds: ds.fdxr.where(ds.x), TypeError, "boolean"),
        (lambda ds: ds.fdxr.where([True]), ValueError, "other rows"),
        (lambda ds: ds.fdxr.where(ds.x[::-1] > 2), ValueError, "another order"),
        (lambda ds: ds.fdxr.last("x", time="tim"), ValueError, "Did you mean 'time'"),
        (lambda ds: ds.fdxr.align_time("frist"), ValueError, "Did you mean 'first'"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(small())


@pytest.mark.parametrize("name", ["obs", "rowsize"])
def test_a_name_of_ours_is_refused_with_the_rename(name):
    ds = laid_out(random_curves(0), "orthogonal").rename(y=name)
    with pytest.raises(ValueError, match=f"rename..'{name}': '{name}_'"):
        ds.fdxr.to_ragged()


def test_only_a_mostly_empty_grid_is_limited(monkeypatch):
    monkeypatch.setattr(_grid, "MAX_CELLS", 20)
    own, shared = np.arange(30).reshape(10, 3), np.tile(np.arange(3), (10, 1))
    assert from_lists(shared, x=own).fdxr.to_grid().x.shape == (10, 3)
    with pytest.raises(ValueError, match="limit of 20 cells"):
        from_lists(own, x=own).fdxr.to_grid()


def test_rows_from_a_dataset_in_another_order_are_refused():
    ds = small()
    flipped = ds.fdxr.isel([2, 1, 0])
    for name in ("twice", "x"):
        with pytest.raises(ValueError, match=f"'{name}' was computed from"):
            as_read(flipped.assign({name: 2 * ds.x}))
    assert as_read(flipped.assign(x=2 * flipped.x))["a"] == [(0, 2), (3, 4)]
    aligned = ds.fdxr.align_time()
    assert as_read(aligned.assign(x=2 * ds.x))["a"] == [(0, 2), (3, 4)]


def test_subjects_crossed_with_rows_are_sent_to_broadcast():
    ds = small()
    with pytest.raises(ValueError, match=r"ds\.fdxr\.broadcast"):
        as_read(ds.assign(x=ds.x - ds.fdxr.first("x")))
