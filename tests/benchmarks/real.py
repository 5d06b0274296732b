"""Warm times on real data, whose fits search more than the simulations' do."""

from functools import partial

import fdxr
from tests.benchmarks.measure import seconds, table, threads
from tests.support import SHARED


def real_data():
    """PBC's log bilirubin and a float's profiles, as multiples of one fit to PBC."""
    pbc = fdxr.datasets.pbc()
    pbc = pbc.assign(y=pbc.fdxr.last("albumin"), died=pbc.status == 2)
    logs = {"x_transform": "log"}
    cox = {"family": "cox", "event": "died", "landmark": 730, **logs}
    with threads(1):
        model = pbc.pleass.fit("bili", "y", **logs)
    runs = {
        "`fit`": partial(pbc.pleass.fit, "bili", "y", **logs),
        "`forecast`": partial(model.pleass.forecast, pbc, pbc.fdxr.last("day")),
        "Cox `fit`": partial(pbc.pleass.fit, "bili", "futime", **cox),
        "`cross_validate`, 10 folds": partial(
            pbc.pleass.cross_validate, "bili", "y", 10, **logs
        ),
        "`bootstrap` of 200": partial(pbc.pleass.bootstrap, "bili", "y", 200, **logs),
    }
    if SHARED.is_dir():
        with threads(1):
            argo = fdxr.open_dataset(SHARED / "data/ocean/5900865_prof.nc")
        name = f"`pace` fit of {int(argo.TEMP.count()):,} Argo temperatures"
        runs[name] = partial(argo.pace.fit, "TEMP")

    def on(count, run):
        with threads(count):
            return seconds(run, budget=3)

    unit = on(1, runs["`fit`"])

    def row(name):
        one, two = (on(count, runs[name]) for count in (1, 2))
        return [name, f"{one:.3g} s", f"{one / unit:.2f}", f"{one / two:.2f}×"]

    table(["", "One thread", "Fits", "Two are faster by"], map(row, runs))
