"""What needs a process of its own: start-up, peak memory and workers."""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from fdxr import simulate
from tests.benchmarks.in_memory import responses
from tests.benchmarks.measure import in_new_process, seconds, table, threads

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
# By default a worker returns each array's memory to the system as soon as it is free.
_KEEP_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}
_FIT_PBC = """
import fdxr
ds = fdxr.datasets.pbc()
ds.pleass.fit("alk.phos", ds.fdxr.last("ast")).pleass.predict(ds)
"""
# The kernel counts what the process reads, which gives the passes over the file.
_FILE_TO_FILE = """
import fdxr
def read():
    return int(open("/proc/self/io").read().split()[1])
data = fdxr.open_dataset("{folder}/{file}", chunks={chunks})
before = read()
model = data.{method}.fit("x", "y", {options})
model.to_netcdf("{folder}/model.nc")
print(read() - before)
import xarray as xr
model = xr.open_dataset("{folder}/model.nc", chunks={model_chunks})
model.{method}.predict(data).to_netcdf("{folder}/result.nc")
"""


def start_up():
    """Whole processes, the interpreter's own start included."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "NUMBA_CACHE_DIR": cache,
            "PYTHONWARNINGS": "ignore",
        }

        def least(code, repeats):
            return min(in_new_process(code, environment)[0] for _ in range(repeats))

        times = {
            "`import xarray`": least("import xarray", 5),
            "`import fdxr`": least("import fdxr", 5),
            "Fit and predict PBC, the first time ever": least(_FIT_PBC, 1),
            "The same, from numba's disk cache": least(_FIT_PBC, 3),
        }
    table(["", "Time"], ([name, f"{t:.2f} s"] for name, t in times.items()))


def files():
    """Fit, save, predict and write, from file to file, on two threads."""
    smoothers = ("likelihood", "local_linear", "face")
    jobs = [("pleass", f"smoother='{smoother}'") for smoother in smoothers]
    jobs += [("pace", ""), ("fcs", "")]

    def row(name, folder, file, method, options="", chunks="'auto'", model_chunks=None):
        code = _FILE_TO_FILE.format(**locals())
        time, peak, (read,) = in_new_process(code, os.environ | _ONE_THREAD)
        passes = int(read) / Path(folder, file).stat().st_size
        return [
            name,
            f"`{method}` {options}",
            f"{time:.0f} s",
            f"{peak:.0f} MB",
            f"{passes:.1f}",
        ]

    def rows(folder):
        _write_subjects(Path(folder, "subjects.nc"))
        for method, options in jobs:
            yield row("Ten million subjects", folder, "subjects.nc", method, options)
        _write_dense(Path(folder, "dense.nc"))
        yield row("Ten million curves of 20 points", folder, "dense.nc", "apls")
        data = simulate.pleass(2_000, truth=False)
        data.assign(y=responses(data, 100_000)).to_netcdf(Path(folder, "responses.nc"))
        chunks = {"site": 1_000}
        name = "100,000 responses on 2,000 subjects"
        yield row(name, folder, "responses.nc", "pleass", "", chunks, chunks)

    with tempfile.TemporaryDirectory() as folder:
        table(
            ["Data", "Fit", "Time", "Peak memory", "Fit's reads ÷ file"], rows(folder)
        )


def two_workers():
    """``pleass`` fit and predict for a file of ten million subjects, on workers."""
    import dask
    import distributed

    import fdxr

    def run(data):
        data.pleass.fit("x", "y").pleass.predict(data).prediction.mean().compute()

    def on_workers(count, config):
        options = {"threads_per_worker": 1, "dashboard_address": None}
        with dask.config.set(config), distributed.Client(n_workers=count, **options):
            run(fdxr.open_dataset(small, chunks="auto"))
            return seconds(lambda: run(fdxr.open_dataset(large, chunks="auto")), 1)

    def rows():
        with threads(1):
            run(xr.load_dataset(small))
            unit = seconds(partial(run, xr.load_dataset(large)), 1)
        yield ["One thread, in memory", f"{unit:.1f} s", "1"]
        for name, *setting in [
            ("One worker", 1, {}),
            ("Two workers", 2, {}),
            ("One worker that keeps its memory", 1, _KEEP_MEMORY),
        ]:
            time = on_workers(*setting)
            yield [name, f"{time:.1f} s", f"{time / unit:.2f}"]

    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.nc"), Path(folder, "small.nc")
        _write_subjects(large)
        _write_subjects(small, 300_000)
        table(["", "Time", "Ratio"], rows())


def _write_subjects(path, n_subjects=10_000_000):
    simulate.pleass(n_subjects, truth=False).to_netcdf(path)


def _write_dense(path, n_subjects=10_000_000):
    import dask.array as da

    steps = da.random.default_rng(0).normal(size=(n_subjects, 21), chunks=(200_000, -1))
    x = steps[:, 1:].map_blocks(np.cumsum, axis=1)
    variables = {"x": (("id", "time"), x), "y": ("id", x.mean(axis=1) + steps[:, 0])}
    coords = {"id": np.arange(n_subjects), "time": np.arange(20.0)}
    xr.Dataset(variables, coords).to_netcdf(path)
