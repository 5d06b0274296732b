"""Applying a model to new subjects: open it, read them, compute by block, label."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, Generic, Self, TypeVar

import numpy as np
import xarray as xr

from fdxr._blocks import Array, BlockSequence, is_lazy
from fdxr._core.arrays import Floats, Integers, Outputs
from fdxr._core.curves import Block
from fdxr._core.process.expansion import KarhunenLoeve
from fdxr._core.regression.prediction import project
from fdxr._families import family_of
from fdxr._messages import among, require_choice, warn
from fdxr._model.arguments import OUTSIDE, read_transform
from fdxr._model.covariates import Covariates
from fdxr._model.labels import Labels
from fdxr._model.landmark import Landmark
from fdxr._model.regression import max_responses
from fdxr._model.response_values import in_users_units
from fdxr._model.storage import open_model, parameters, stored_expansion
from fdxr.exceptions import DomainWarning, IdentifiabilityWarning
from fdxr.ragged._observations import Observations, observe

Item = TypeVar("Item")
# From a block of subjects and some responses' parameters, by name, to results.
Function = Callable[..., Mapping[str, np.ndarray]]

# The attributes that predictions take from their model, for ``score`` to read.
_OF_RESPONSE = (
    *("response", "family", "y_transform", "landmark"),
    *("event", "event_name", "response_time", "fdxr_time_axis"),
)


@dataclass(frozen=True)
class NewSubjects(Generic[Item]):
    """A model, and the subjects to which it is applied."""

    model: xr.Dataset
    labels: Labels
    blocks: BlockSequence[Item]
    n_outside: Array

    def parameters(self, names: Iterable[str]) -> dict[str, Array]:
        """Those of these variables that the model has."""
        return parameters(
            self.model, self.labels, filter(self.model.__contains__, names)
        )

    def predictions(
        self,
        function: Function,
        stored: Mapping[str, Array],
        interval: str,
        level: float,
    ) -> xr.Dataset:
        """Label ``function``'s predictions, and warn of an unidentified signal."""
        if is_lazy(stored.get("signal_identified")):
            function = partial(_warning_in_graph, function)
        elif "signal_identified" in stored:
            _warn_unidentified(stored["signal_identified"])
        model, family = self.model, family_of(self.model.attrs)
        if transform := read_transform("y_transform", model.attrs.get("y_transform")):
            function = partial(in_users_units, transform, function)
            units = model.attrs.get("response_units")
            response = replace(self.labels.response, units=units)
            self = replace(self, labels=replace(self.labels, response=response))
        outputs: Outputs = {
            name: (self._element(name), float) for name in family.predicted(model)
        }
        arrays = self._apply(function, outputs, stored)
        result = self.labels.dataset(arrays | {"n_outside": self.n_outside})
        attrs = self.model.attrs
        predicted = {key: attrs[key] for key in _OF_RESPONSE if key in attrs}
        result = result.assign_attrs(predicted, interval=interval, level=level)
        return family.completed(result)

    def scores(self, function: Function, stored: Mapping[str, Array]) -> xr.DataArray:
        outputs: Outputs = {"score": ((self.model.sizes["component"],), float)}
        return self.labels.dataset(self._apply(function, outputs, stored))["score"]

    def _element(self, name: str) -> tuple[int, ...]:
        """The shape of a result for one subject and response."""
        dims = self.labels.schema[name].dims[1:]
        return tuple(self.model.sizes[dim] for dim in dims if dim != "...")

    def _apply(
        self, function: Function, outputs: Outputs, stored: Mapping[str, Array]
    ) -> dict[str, Array]:
        """``BlockSequence.apply``, in tiles of a bounded size."""
        width = max(int(np.prod(element)) for element, _ in outputs.values())
        limit = max(max_responses(self.blocks) // max(width, 1), 1)
        n_dims = len(self.labels.response_dims)
        return self.blocks.apply(function, outputs, stored, n_dims, limit)


def as_dataset(new: xr.Dataset | xr.DataArray, labels: Labels, call: str) -> xr.Dataset:
    """The new subjects' data. A lone array is taken for the model's predictor."""
    if isinstance(new, xr.DataArray) and len(labels.names) == 1:
        return new.to_dataset(name=labels.names[0])
    if not isinstance(new, xr.Dataset) or "fdxr_method" in new.attrs:
        found = "a model" if isinstance(new, xr.Dataset) else type(new).__name__
        raise TypeError(
            f"{call} takes a Dataset of new subjects with {list(labels.names)}; got "
            f"{found}. fdxr.from_dataframe makes one from a table."
        )
    return new


def watch_domain(
    blocks: BlockSequence[Item],
    count: Callable[[Item], Integers],
    labels: Labels,
    outside: str,
) -> tuple[BlockSequence[Item], Array]:
    """The blocks, and each subject's ``count`` of times outside the model's domain.

    Any such time is refused or warned of, as ``outside`` says.
    """
    require_choice("outside", outside, OUTSIDE)
    domain = labels.span(labels.grid)
    if outside == "raise":
        blocks = blocks.map(partial(_refuse_outside, count, domain))
    counts = blocks.apply(partial(_named, count), {"n": ((), int)})["n"]
    if outside == "nearest" and not is_lazy(counts) and counts.any():
        warn(
            f"{counts.sum():,} observations of {np.count_nonzero(counts):,} subjects "
            f"lie outside the model's domain, {domain}, and are treated as at its "
            "nearest edge: see n_outside. outside='drop' ignores them.",
            DomainWarning,
            about="nearest",
        )
    return blocks, counts


def _named(count: Callable[[Item], Integers], block: Item) -> dict[str, Integers]:
    return {"n": count(block)}


def _refuse_outside(
    count: Callable[[Item], Integers], domain: str, block: Item
) -> Item:
    if count(block).any():
        raise ValueError(
            f"Some observations lie outside the model's domain, {domain}. Use "
            "outside='nearest' or outside='drop', or fit with a wider domain."
        )
    return block


def _warning_in_graph(function: Function, block: Any, **model: Any) -> Any:
    _warn_unidentified(model["signal_identified"])
    return function(block, **model)


def _warn_unidentified(identified: np.ndarray) -> None:
    if not identified.all():
        warn(
            f"The signal is not identified{among(identified == 0)}: the observations "
            "show too little of it, so its interval may cover far less than it should. "
            "See signal_identified, and prefer interval='response'.",
            IdentifiabilityWarning,
            about="signal",
        )


@dataclass(frozen=True)
class NewCurves(NewSubjects[Block]):
    """New sparse curves, with the model's expansion to condition on them."""

    observations: Observations
    expansion: KarhunenLoeve

    @classmethod
    def read(
        cls,
        model: xr.Dataset,
        method: str,
        call: str,
        new: xr.Dataset | xr.DataArray,
        outside: str,
        time: str | None,
    ) -> Self:
        model, labels = open_model(model, method, call)
        expansion = stored_expansion(model, labels)
        observations = observe(
            as_dataset(new, labels, call),
            labels.names,
            time=time,
            subject=labels.subject,
            axis=labels.axis,
            units=labels.inputs,
        )
        observations = Landmark.from_attrs(model.attrs).cut(observations)
        blocks = Covariates.from_attrs(model.attrs).blocks(observations)
        domain = labels.grid[[0, -1]]
        count = partial(_count_outside, domain)
        blocks, n_outside = watch_domain(blocks, count, labels, outside)
        if outside == "drop":
            blocks = blocks.map(methodcaller("within", *domain))
        labels = labels.for_subjects(observations)
        return cls(model, labels, blocks, n_outside, observations, expansion)

    def project(self, name: str) -> xr.DataArray:
        """The curves' expected integrals with the model's functions of this name."""
        basis = self.parameters([name])[name]
        return self.scores(partial(project, self.expansion), {"basis": basis})


def _count_outside(domain: Floats, block: Block) -> Integers:
    counts = np.zeros(len(block), int)
    for curves in block.curves:
        rows = np.flatnonzero(curves.outside(*domain))
        np.add.at(counts, np.searchsorted(curves.start, rows, side="right") - 1, 1)
    return counts
