"""Every operation gives the same answer in every layout and chunking."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given

from fdxr.ragged import from_dataframe, from_lists
from fdxr.ragged._layout import partition as _partition
from fdxr.ragged._observations import observe, observe_dense
from tests.ragged.cases import (
    LAYOUTS,
    SMALL,
    as_read,
    blocks_of,
    chunk_sizes,
    keys_of,
    known,
    laid_out,
    layouts,
    random_curves,
    seeds,
    small,
)
from tests.support import nothing_computed


@given(seeds, layouts, chunk_sizes)
def test_methods_read_the_same_curves(seed, layout, chunk):
    curves = random_curves(seed)
    ds = laid_out(curves, layout, chunk)
    before = ds.copy(deep=True)
    assert list(as_read(ds).items()) == list(known(curves).items())
    xr.testing.assert_identical(ds, before)


@given(seeds, layouts, chunk_sizes)
def test_subjects_keep_their_observations(seed, layout, chunk):
    curves = known(random_curves(seed))
    ds, labels = laid_out(random_curves(seed), layout, chunk), list(curves)
    for subset, chosen in [
        (ds.fdxr.isel([-1, 0]), [labels[-1], labels[0]]),
        (ds.fdxr.isel(slice(1, None)), labels[1:]),
        (ds.fdxr.isel(ds.y[::-1] > 200), [each for each in labels if each > 20]),
        (ds.fdxr.sel(labels[1]), [labels[1]]),
    ]:
        assert list(as_read(subset).items()) == [(i, curves[i]) for i in chosen]
        assert subset.y.values.tolist() == [10 * each for each in chosen]


@given(seeds, layouts, chunk_sizes)
def test_where_keeps_the_marked_observations(seed, layout, chunk):
    curves = random_curves(seed)
    ds = laid_out(curves, layout, chunk)
    pairs = known(curves).items()
    assert as_read(ds.fdxr.where(ds.x > 0)) == {
        label: [(t, x) for t, x in each if x > 0] for label, each in pairs
    }
    assert as_read(ds.fdxr.where(ds.time < ds.y / 100)) == {
        label: [(t, x) for t, x in each if t < label / 10] for label, each in pairs
    }


@given(seeds, layouts, chunk_sizes)
def test_first_and_last(seed, layout, chunk):
    curves = random_curves(seed)
    ds = laid_out(curves, layout, chunk)
    for result, end in [(ds.fdxr.first("x"), 0), (ds.fdxr.last("x"), -1)]:
        expected = [each[end][1] if each else np.nan for each in known(curves).values()]
        np.testing.assert_array_equal(result, expected)
        assert result.id.values.tolist() == list(curves)


@given(seeds, layouts, chunk_sizes)
def test_conversions_lose_nothing(seed, layout, chunk):
    curves = known(random_curves(seed))
    ds = laid_out(random_curves(seed), layout, chunk)
    ragged, grid = ds.fdxr.to_ragged(), ds.fdxr.to_grid()
    assert (ragged.x.dims, grid.x.dims) == (("obs",), ("id", "time"))
    assert as_read(ragged) == as_read(grid) == curves
    table = from_dataframe(ds.fdxr.to_dataframe(), "id", "time", per_subject="y")
    assert {i: each for i, each in as_read(table).items() if each} == {
        label: each for label, each in curves.items() if each
    }
    np.testing.assert_array_equal(table.y, table.id * 10)


@given(seeds, layouts, chunk_sizes)
def test_dense_blocks_and_keys(seed, layout, chunk):
    curves = random_curves(seed)
    dense = observe_dense(laid_out(curves, layout, chunk), "x")
    assert np.all(np.diff(dense.grid) > 0)
    rows = np.concatenate(blocks_of(dense))
    pairs = [list(zip(dense.grid, row, strict=True)) for row in rows]
    assert known(dict(zip(curves, pairs, strict=True))) == known(curves)
    (block,) = blocks_of(observe(laid_out(curves, "ours"), ["x"]))
    assert keys_of(dense) == list(block.key)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_lazy_observations_stay_unread(layout):
    def refuse(values):
        raise AssertionError("an observation was read")

    ds = laid_out(random_curves(1), layout, 3)
    ds["x"] = ds.x.copy(data=ds.x.data.map_blocks(refuse, meta=ds.x.data._meta))
    with nothing_computed():
        assert observe(ds, ["x"]).blocks.lazy
        assert observe_dense(ds, "x").blocks.lazy
        assert ds.fdxr.last("x").chunks
        for result in (
            ds.fdxr.isel([1, 0]),
            ds.fdxr.where(ds.time < 2),
            ds.fdxr.to_grid(),
        ):
            assert result.x.chunks


@pytest.mark.parametrize("chunk", [None, 1000])
def test_blocks_are_bounded_whole_subjects(monkeypatch, chunk):
    monkeypatch.setattr(_partition, "MAX_ROWS", 4)
    monkeypatch.setattr(_partition, "MAX_SUBJECTS", 3)
    times = [np.arange(n) for n in (2, 2, 9, 0, 0, 0, 0, 0, 1)]
    ds = from_lists(times, x=times)
    ds = ds.chunk(obs=chunk) if chunk else ds
    assert observe(ds, ["x"]).blocks.sizes == (2, 1, 3, 3)
    assert list(as_read(ds).values()) == [[(t, t) for t in each] for each in times]


def test_lazy_data_may_lose_every_row():
    ds = small().chunk(obs=2)
    assert as_read(ds.fdxr.where(ds.x > 9)) == {"a": [], "b": [], "c": []}


def test_blocks_follow_chunks_along_either_dimension():
    for chunks in ({"obs": 4}, {"subject": 2}):
        assert observe(small().chunk(chunks), ["x"]).blocks.sizes == (2, 1)


def test_everyday_edits_keep_working():
    ds = small()
    ds["n"] = ds.rowsize * 2
    ds["twice"] = ds.time * 2
    for edited in (
        ds[["x", "y"]],
        ds.rename(time="day", subject="id", obs="visit"),
        ds.reset_coords(),
        ds.merge(ds.y[::-1].rename("z"), join="left", compat="override"),
        ds.isel(obs=[1, 0, 2, 3, 5, 4]),
        ds.rename(obs="visit").fdxr.isel(slice(None)),
    ):
        assert as_read(edited) == SMALL
    assert as_read(ds.assign_coords(time=("obs", ds.time.values + 1)))["a"][0] == (1, 1)
    assert as_read(ds, time="twice")["b"] == [(2, 3), (8, 4)]


@pytest.mark.parametrize(
    ("dims", "extra", "options"),
    [
        (("a", "time"), {}, {}),
        (("subject", "b"), {}, {}),
        (("a", "b"), {"y": ("a", [0, 0])}, {}),
        (("a", "b"), {"y": (("a", "voxel"), np.zeros((2, 4)))}, {"subject": "a"}),
        (("a", "b"), {"a": ["p", "q"]}, {}),
        (("a", "b"), {"b": ("b", [0, 1, 2], {"axis": "T"})}, {}),
        (("a", "b"), {}, {"time": "b"}),
    ],
)
def test_the_time_dimension_is_found(dims, extra, options):
    ds = xr.Dataset({"x": (dims, np.ones((2, 3))), **extra}).transpose(dims[1], ...)
    observations = observe(ds, ["x"], **options)
    assert (observations.subject, observations.axis.name) == dims


def test_a_slot_counter_is_not_taken_for_time():
    dims = ("id", "k")
    ds = xr.Dataset(
        {"x": (dims, [[1.0, 2.0]]), "time": (dims, [[5, 9]])}, {"k": [0, 1]}
    )
    assert as_read(ds) == {0: [(5, 1), (9, 2)]}


def test_a_decreasing_grid_is_put_in_order():
    ds = xr.Dataset({"x": (("id", "nm"), [[1, 2, 3]])}, {"nm": [9.0, 7.0, 5.0]})
    dense = observe_dense(ds, "x")
    assert dense.grid.tolist() == [5, 7, 9]
    assert blocks_of(dense)[0].tolist() == [[3, 2, 1]]


def test_ties_and_text():
    ds = from_lists([[0, 1, 1], []], x=[[1, 2, 4], []], arm=[["c", "b", "a"], []])
    assert (ds.fdxr.last("x")[0], ds.fdxr.last("arm")[0]) == (3, "a")
    assert ds.fdxr.first("arm").isnull().values.tolist() == [False, True]
    assert ds.fdxr.to_grid().arm.values[0].tolist() == ["c", "a"]


def keys(labels):
    ds = xr.Dataset({"x": (("id", "time"), np.ones((2, 1)))}, {"id": labels})
    return keys_of(observe(ds, ["x"]))


def test_keys_depend_on_the_labels_values_alone():
    for dtype in (np.int32, np.uint8, np.float32, object):
        assert keys(np.array([3, 7], dtype)) == keys([7, 3])[::-1]
    assert keys(np.array(["a", "b"], object)) == keys(["b", "a"])[::-1]
    assert len({*keys([0.5, 0.25]), *keys([0, 1]), *keys(["0", "1"])}) == 6
    # The first output of SplitMix64 from a state of zero.
    assert keys([0, 1])[0] == 0xE220A8397B1DCDAF


def test_one_row_of_an_array_is_one_subject():
    curves = random_curves(0)
    label = next(iter(curves))
    one = laid_out(curves, "orthogonal").sel(id=label)
    assert as_read(one, subject="id") == {label: known(curves)[label]}


@given(seeds, layouts, chunk_sizes)
def test_count_mean_and_broadcast(seed, layout, chunk):
    ds = laid_out(random_curves(seed), layout, chunk)
    curves = known(random_curves(seed))
    values = [[x for _, x in pairs] for pairs in curves.values()]
    means = [np.mean(each) if each else np.nan for each in values]
    assert ds.fdxr.count("x").values.tolist() == list(map(len, values))
    np.testing.assert_allclose(ds.fdxr.mean("x"), means)
    for y in ("y", ds.y[::-1], ds.y.values):
        shifted = ds.assign(x=ds.x + ds.fdxr.broadcast(y))
        assert as_read(shifted) == {
            label: [(t, x + 10 * label) for t, x in pairs]
            for label, pairs in curves.items()
        }


def test_broadcast_stays_lazy_and_takes_text_and_gaps():
    ds = small().assign(arm=("subject", list("pqp")))
    assert "".join(ds.fdxr.broadcast("arm").values) == "ppqqpp"
    some = ds.fdxr.broadcast(ds.y[1:])
    np.testing.assert_array_equal(some, [np.nan, np.nan, 10, 10, 20, 20])
    lazy = ds.chunk(obs=2)
    with nothing_computed():
        assert lazy.fdxr.broadcast(lazy.fdxr.mean("x")).chunks == lazy.x.chunks
        assert lazy.fdxr.broadcast("arm").chunks


@given(seeds, layouts, chunk_sizes)
def test_the_summary_counts_in_any_layout(seed, layout, chunk):
    curves = random_curves(seed)
    ds = laid_out(curves, layout, chunk)
    values = [x for pairs in known(curves).values() for _, x in pairs]
    text = ds.fdxr.summary()
    assert text == ds.compute().fdxr.summary()
    assert f"{len(curves)} along 'id'" in text
    assert not values or f"{min(values):.4g} to {max(values):.4g}" in text


def test_the_summary_tells_times_apart():
    dates = np.array(["2020-01-31", "2020-02-01T06"], "M8[s]")
    assert "2020-01-31 to 2020-02-01 06:00:00;" in from_lists([dates]).fdxr.summary()
    assert (
        "2452450.6 to 2452450.7" in from_lists([[2452450.6, 2452450.7]]).fdxr.summary()
    )
    assert "1 of them without" in from_lists([[]], x=[[]]).fdxr.summary()
