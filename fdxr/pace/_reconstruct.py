"""The curves of new subjects, with bands, from a model of principal components."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block
from fdxr._core.pace.bands import Reconstruction
from fdxr._core.pace.uncertainty import MomentUncertainty
from fdxr._messages import warn
from fdxr._model.labels import Labels
from fdxr._model.predict import NewCurves
from fdxr._model.storage import checked_parameters
from fdxr._schema import reconstruction
from fdxr.exceptions import DomainWarning

MAX_TIMES = 100_000
# Each of a tile's four results has about this many numbers.
_TILE = 2**21


def reconstruct_curves(
    curves: NewCurves,
    at: Any,
    level: float,
    band: str,
    derivative: int,
    outside: str,
) -> xr.Dataset:
    model, labels, expansion = curves.model, curves.labels, curves.expansion
    times = labels.grid if at is None else _times(at, labels, outside)
    stored = checked_parameters(model, labels, ["_band_factor", "_band_sigma2"])
    inflated = MomentUncertainty(*stored.values()).inflate(expansion)
    n = min(model.sizes["component"], expansion.rank)
    function = Reconstruction(expansion, inflated, n, times, derivative, band, level)
    shape = (len(expansion.mu), len(times))
    schema = reconstruction(derivative)
    limit = max(_TILE // max(shape[0] * shape[1], 1), 1)
    tiles = curves.blocks.split(limit, Block.take)
    arrays = tiles.apply(function, dict.fromkeys(schema, (shape, float)))
    n_outside = curves.n_outside
    arrays["n_outside"] = n_outside.rechunk((tiles.sizes,)) if tiles.lazy else n_outside
    labels = replace(labels, grid=times, schema={**labels.schema, **schema})
    result = labels.dataset(arrays)
    return result.assign_attrs(band=band, level=level, derivative=derivative)


def _times(at: Any, labels: Labels, outside: str) -> Floats:
    """The times that the user asks for, as numbers on the model's axis."""
    times = np.atleast_1d(labels.axis.to_numbers(at))
    if times.ndim != 1 or not 1 <= len(times) <= MAX_TIMES:
        raise ValueError(
            f"at must be 1 to {MAX_TIMES:,} times in a row, which all subjects share; "
            f"got the shape {times.shape}."
        )
    if not np.isfinite(times).all():
        raise ValueError("at has missing or infinite times. Leave them out.")
    first, last = labels.grid[[0, -1]]
    beyond = np.abs(times - times.clip(first, last)) > 1e-9 * (last - first)
    if not beyond.any():
        return times
    domain = labels.span(labels.grid)
    fault = f"{beyond.sum():,} times in at lie outside the model's domain, {domain}"
    if outside == "raise":
        raise ValueError(f"{fault}. Leave them out, or fit with a wider domain.")
    if outside == "drop":
        return times[~beyond]
    warn(
        f"{fault}, and get the result at its nearest edge: this is no forecast.",
        DomainWarning,
        about="at",
    )
    return times
