import json
import pickle

import netCDF4
import numpy as np
import pytest
import xarray as xr

from fdxr.ragged import from_lists, open_dataset
from fdxr.ragged._observations import observe
from tests.ragged.cases import (
    LAYOUTS,
    SMALL,
    as_read,
    blocks_of,
    keys_of,
    known,
    laid_out,
    random_curves,
    small,
)
from tests.support import nothing_computed, shared_file

OPENERS = {
    "eager": open_dataset,
    "lazy": lambda path: open_dataset(path, chunks=2000),
    "xarray": xr.open_dataset,
}


@pytest.mark.parametrize("opener", OPENERS)
def test_files_from_other_programs(opener, tmp_path):
    files = json.loads(shared_file("data/cf/expected.json").read_text())
    assert len(files) == 14
    for name, expected in files.items():
        with OPENERS[opener](shared_file(f"data/cf/{name}")) as ds:
            observations = observe(ds, [expected["variable"]])
            curves = list(as_read(ds, expected["variable"]).values())
            if opener == "eager":
                ds.to_netcdf(tmp_path / name)
                xr.testing.assert_equal(open_dataset(tmp_path / name), ds)
        sums = [sum(value for _, value in pairs) for pairs in curves]
        found = {
            "instance_dimension": observations.subject,
            "coordinate": observations.axis.name,
            "n_instances": len(curves),
            "n_instances_with_values": sum(map(bool, curves)),
            "n_values": sum(map(len, curves)),
            "n_values_first_instance": len(curves[0]),
            "sum": sum(sums),
            "sum_first_instance": sums[0],
        }
        assert found == pytest.approx({key: expected[key] for key in found}), name


@pytest.mark.parametrize("layout", LAYOUTS)
def test_lazy_chunks_end_at_subjects(layout, tmp_path):
    curves = random_curves(5)
    laid_out(curves, layout).to_netcdf(tmp_path / "a.nc")
    with nothing_computed():
        ds = open_dataset(tmp_path / "a.nc", chunks=5)
    ends = np.cumsum(ds.rowsize.values)[np.cumsum(ds.chunks["id"]) - 1]
    assert len(ends) > 1
    np.testing.assert_array_equal(ends, np.cumsum(ds.chunks["obs"]))
    assert as_read(pickle.loads(pickle.dumps(ds))) == known(curves)
    xr.testing.assert_identical(ds, open_dataset(tmp_path / "a.nc"))


@pytest.mark.filterwarnings("ignore:.*[Zz]arr format 3", "ignore:.*Zarr V3")
@pytest.mark.parametrize("chunks", [None, {"subject": 2}])
def test_zarr(chunks, tmp_path):
    pytest.importorskip("zarr")
    small().to_zarr(tmp_path / "a.zarr")
    ds = open_dataset(tmp_path / "a.zarr", chunks)
    ds.fdxr.isel([2, 0, 1]).chunk(obs=4, subject=2).to_zarr(tmp_path / "b.zarr")
    assert as_read(ds) == as_read(open_dataset(tmp_path / "b.zarr")) == SMALL


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_several_files_open_as_one(chunks, tmp_path):
    small().fdxr.sel(["a", "b"]).to_netcdf(tmp_path / "1.nc")
    small().fdxr.sel("c").to_netcdf(tmp_path / "2.nc")
    xr.testing.assert_equal(open_dataset(tmp_path / "*.nc", chunks), small())
    with pytest.raises(ValueError, match="duplicate labels: 'c'"):
        open_dataset([tmp_path / "2.nc"] * 2, chunks)
    other = small().fdxr.sel("c")
    other.time.attrs["units"] = "hours"
    other.to_netcdf(tmp_path / "3.nc")
    with pytest.raises(ValueError, match="units of 'time'"):
        open_dataset([tmp_path / "1.nc", tmp_path / "3.nc"], chunks)


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_a_file_for_each_subject(chunks, tmp_path):
    for label, pairs in SMALL.items():
        time, x = np.array(pairs, float).T
        station = ((), label, {"cf_role": "timeseries_id"})
        ds = xr.Dataset({"x": ("time", x), "station": station, "lat": x[0]})
        ds.assign_coords(time=time).to_netcdf(tmp_path / f"{label}.nc")
    ds = open_dataset(tmp_path / "?.nc", chunks)
    assert as_read(ds) == SMALL
    assert ds.lat.values.tolist() == [1, 3, 5]


@pytest.mark.parametrize("opener", OPENERS)
def test_packing_fills_characters_bounds_and_spare_room(opener, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in {"site": 3, "row": 6, "two": 2, "letter": 2}.items():
            file.createDimension(dim, size)

        def add(name, dtype, dims, values, **attrs):
            variable = file.createVariable(name, dtype, dims)
            variable[: len(values)] = values
            variable.setncatts(attrs)

        names = np.array([list("a "), list("bb"), list("c ")], "S1")
        add("name", "S1", ("site", "letter"), names, cf_role="timeseries_id")
        add("n", "i4", "site", [1, 3], sample_dimension="row")
        add("t", "i4", "row", range(4), units="seconds since 1970-1-1", bounds="edges")
        add("edges", "i4", ("row", "two"), [[t, t + 1] for t in range(4)])
        add("x", "i2", "row", [2, 4, 6], scale_factor=0.5, add_offset=10.0)
    with OPENERS[opener](tmp_path / "a.nc") as ds:
        values = {label: [x for _, x in each] for label, each in as_read(ds).items()}
        assert values == {"a": [11], "bb": [12, 13], "c": []}
        edges = ds.fdxr.align_time().fdxr.sel("bb").edges / np.timedelta64(1, "s")
        assert edges.values.tolist() == [[0, 1], [1, 2], [2, 3]]


@pytest.mark.parametrize("units", ["days", "days since entry", "months since 2000-1-1"])
def test_numbers_with_units_stay_numbers(units, tmp_path):
    ds = small()
    ds.time.attrs["units"] = units
    ds.to_netcdf(tmp_path / "a.nc")
    assert as_read(open_dataset(tmp_path / "a.nc")) == SMALL


def test_the_chosen_time_is_remembered():
    path = shared_file("data/cf/contiguous_trajectory_pocean.nc")
    assert observe(open_dataset(path, time="z"), ["humidity"]).axis.name == "z"


@pytest.mark.parametrize("unlimited", [(), ("obs",)])
@pytest.mark.parametrize(
    "form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]
)
def test_truncated_files_are_refused(form, unlimited, tmp_path):
    path = tmp_path / "a.nc"
    small().to_netcdf(path, format=form, engine="netcdf4", unlimited_dims=unlimited)
    assert as_read(open_dataset(path)) == SMALL
    whole = path.read_bytes()
    for size in (0, 40, len(whole) // 2, len(whole) - 4):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            open_dataset(path, chunks=2)


def test_bad_paths_and_chunks_are_refused(tmp_path):
    small().to_netcdf(tmp_path / "a.nc")
    with pytest.raises(FileNotFoundError, match="matches"):
        open_dataset(tmp_path / "*.cdf")
    with pytest.raises(ValueError, match="positive"):
        open_dataset(tmp_path / "a.nc", chunks=0)
    with pytest.raises(ValueError, match="Did you mean 'subject'"):
        open_dataset(tmp_path / "a.nc", chunks={"subjects": 2})


def test_another_reader_understands_what_we_write(tmp_path):
    pytest.importorskip("cf_xarray")
    from_lists([[0, 1], [2]], x=[[1, 2], [3]]).to_netcdf(tmp_path / "a.nc")
    ds = xr.load_dataset(tmp_path / "a.nc")
    assert ds.cf.cf_roles == {"timeseries_id": ["subject"]}
    assert ds.cf.axes == {"T": ["time"]}
    assert "time" in ds.x.encoding["coordinates"].split()
    assert ds.attrs == {"featureType": "timeSeries"}  # It has no positions, so not CF.
    assert ds.rowsize.attrs["sample_dimension"] == ds.x.dims[0]


def test_the_graph_does_not_grow_with_its_chunks(tmp_path):
    def graph_size(n):
        labels = np.random.default_rng(0).permutation(n)
        ds = from_lists(np.zeros((n, 2)), x=np.ones((n, 2)))
        ds.assign_coords(subject=labels).to_netcdf(tmp_path / f"{n}.nc")
        lazy = open_dataset(tmp_path / f"{n}.nc", chunks=n)
        for each in (lazy, lazy.assign_coords(subject=labels + 1)):
            (block,) = blocks_of(observe(each.compute(), ["x"]))
            assert keys_of(observe(each, ["x"])) == list(block.key)
        return len(pickle.dumps(observe(lazy, ["x"]).blocks))

    assert graph_size(5000) < graph_size(10) + 1000


def test_a_file_may_be_open_in_xarray_at_the_same_time(tmp_path):
    path = tmp_path / "curves.nc"
    ds = from_lists([[0, 1], [2]], x=[[1.0, 2.0], [3.0]])
    ds.assign_coords(subject=["a", "b"]).to_netcdf(path)
    for _ in range(3):
        with xr.open_dataset(path) as plain:
            lazy = open_dataset(path, chunks={})
            assert plain.load().x.sum() == lazy.compute().x.sum() == 6


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("layout", ["contiguous", "indexed"])
def test_room_kept_for_subjects_and_rows_to_come(layout, opener, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("cast", 4)
        file.createDimension("row", 5)

        def add(name, dtype, dim, values, **attrs):
            variable = file.createVariable(name, dtype, dim)
            variable[: len(values)] = values
            variable.setncatts(attrs)

        add("number", "i4", "cast", [7, 8], cf_role="profile_id")
        if layout == "contiguous":
            add("n", "i4", "cast", [1, 2], sample_dimension="row")
        else:
            add("i", "i4", "row", [0, 1, 1], instance_dimension="cast")
        add("level", "f4", "row", [5, 5, 10], positive="down")
        add("x", "i8", "row", [1, 2])
    with OPENERS[opener](tmp_path / "a.nc") as ds:
        assert list(as_read(ds).values()) == [[(5, 1)], [(5, 2)], [], []]


def test_integers_that_masking_rounds_are_announced(tmp_path):
    ds = laid_out(random_curves(0), "contiguous")
    ds.assign(code=ds.id + 2**60).to_netcdf(tmp_path / "a.nc")
    assert (open_dataset(tmp_path / "a.nc").code == ds.id + 2**60).all()
    with pytest.warns(UserWarning, match="'code' was read as floats"):
        open_dataset(tmp_path / "a.nc", chunks="auto").code.compute()


def test_packed_values_can_be_written_with_gaps(tmp_path):
    with pytest.warns(xr.SerializationWarning, match="_FillValue"):
        small().to_netcdf(
            tmp_path / "a.nc", encoding={"x": {"dtype": "i2", "scale_factor": 0.5}}
        )
    ds = open_dataset(tmp_path / "a.nc")
    ds.x[0] = np.nan
    ds.to_netcdf(tmp_path / "b.nc")
    assert as_read(open_dataset(tmp_path / "b.nc")) == SMALL | {"a": [(3, 2)]}


@pytest.mark.parametrize("opener", OPENERS)
def test_missing_text_is_still_missing_after_a_round_trip(opener, tmp_path):
    ds = from_lists([[0, 1], [0]], arm=[["a", None], [None]])
    ds.to_netcdf(tmp_path / "a.nc")
    with OPENERS[opener](tmp_path / "a.nc") as read:
        xr.testing.assert_equal(read.fdxr.last("arm"), ds.fdxr.last("arm"))


@pytest.mark.parametrize("opened", [True, False])
def test_lazy_results_have_the_even_chunks_that_zarr_needs(opened, tmp_path):
    counts = np.random.default_rng(0).integers(0, 6, 200)
    times = [np.arange(count) for count in counts]
    ds = from_lists(times, x=times)
    ds.to_netcdf(tmp_path / "a.nc")
    lazy = open_dataset(tmp_path / "a.nc", chunks=60) if opened else ds.chunk(obs=60)
    last = lazy.fdxr.last("x")
    *full, rest = last.chunksizes["subject"]
    assert len(set(full)) == 1
    assert rest <= full[0] < 30
    xr.testing.assert_identical(last, ds.fdxr.last("x"))
