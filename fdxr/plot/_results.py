"""Figures of what a model says of subjects."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fdxr._core.curves import Block
from fdxr._core.regression.metrics import share_failed
from fdxr._families import family_of
from fdxr._messages import listing, require_name
from fdxr._model.scoring import with_observed
from fdxr._model.storage import open_model
from fdxr.pace import reconstruct
from fdxr.plot._canvas import (
    caption,
    label_time,
    literal,
    named,
    own_or_new,
    panels,
    positions,
)
from fdxr.ragged import isel, sel
from fdxr.ragged._observations import observe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS = 100
# More intervals than this would fill the figure with ink.
_MAX_INTERVALS = 500


def subjects(
    ds: xr.Dataset,
    /,
    model: xr.Dataset,
    labels: Sequence[Any] | None = None,
    *,
    x: str | None = None,
    level: float = 0.95,
    band: str = "pointwise",
) -> "Figure":
    """Some subjects' points, with the curve and the band that a PACE model gives each.

    Parameters
    ----------
    model : Dataset
        From ``pace.fit``.
    labels : list, optional
        The subjects. By default, the first six.
    x : str, optional
        The predictor to draw, for a model of several. By default, its first.
    level, band
        As for :func:`model.pace.reconstruct <fdxr.pace.reconstruct>`.

    Examples
    --------
    >>> import fdxr
    >>> data = fdxr.simulate.pace()
    >>> len(data.fdxr.plot.subjects(data.pace.fit("x"), [3, 5]).axes)
    2
    """
    model, names = open_model(model, "pace", "reconstruct")
    x = names.names[0] if x is None else x
    require_name(x, names.names, "predictor")
    chosen = (
        isel(ds, slice(6)) if labels is None else sel(ds, list(np.atleast_1d(labels)))
    )
    observations = observe(
        chosen, [x], subject=names.subject, axis=names.axis, units=names.inputs
    )
    if not 1 <= observations.n_subjects <= _MAX_PANELS:
        raise ValueError(f"Give the labels of 1 to {_MAX_PANELS} subjects.")
    (points,) = Block.concatenate(observations.blocks.items()).curves
    bands = reconstruct(model, chosen, level=level, band=band).compute()
    if "predictor" in bands.dims:
        bands = bands.sel(predictor=x)

    subject, times = observations.subject, positions(names.axis, names.grid)
    figure, axes = panels(len(points), 3, (3.2, 2.5), sharey=True)
    for i, ax in enumerate(axes):
        one, own = bands.isel({subject: i}), points.take(slice(i, i + 1))
        ax.fill_between(times, one["lower"], one["upper"], alpha=0.2, linewidth=0)
        ax.plot(times, one["prediction"])
        ax.plot(positions(names.axis, own.time), own.value, "o", c="0.2", ms=3.5)
        ax.set_title(
            f"{subject} {bands[subject].values[i]}", fontsize="medium", parse_math=False
        )
        label_time(ax, names.axis)
    figure.supylabel(caption(x, observations.attrs[x]), fontsize="medium")
    figure.suptitle(f"Curves with {100 * level:g}% {band} bands")
    return figure


def predictions(
    result: xr.Dataset,
    /,
    observed: Any = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Predicted against observed responses, with their intervals.

    Call it on what ``predict`` or ``cross_validate`` returned. Intervals that miss are
    red. Probabilities are drawn as a calibration curve instead, by tenths of risk where
    there are enough subjects, for each class or horizon.

    Parameters
    ----------
    observed : Dataset or DataArray, optional
        The responses, as for :func:`result.fdxr.score <fdxr._model.scoring.score>`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Examples
    --------
    >>> import fdxr
    >>> data = fdxr.simulate.pleass()
    >>> result = data.pleass.fit("x", "y").pleass.predict(data)
    >>> result.fdxr.plot.predictions(data.y).get_xlabel()
    'observed y'
    """
    result = with_observed(result, observed, "plot.predictions")
    if "prediction" not in result:
        raise ValueError("The figure shows probabilities. Predict with a horizon=.")
    compared = family_of(result.attrs).compared(result)
    for each in compared.values():
        if further := each["prediction"].dims[1:]:
            raise ValueError(
                f"The figure shows one response. Select it first, along "
                f"{listing(further)}: result.sel(...)."
            )
    pairs = {label: _complete(each) for label, each in compared.items()}

    ax, name = own_or_new(ax, (4.8, 4.6)), result.attrs.get("response", "response")
    if family_of(result.attrs).predicts_probability:
        _calibration(ax, pairs)
    else:
        _against_observed(ax, pairs[""], name)
    centre = float(next(iter(pairs.values()))["prediction"].mean())
    ax.axline((centre, centre), slope=1, c="0.5", lw=0.8)
    return ax


def _complete(both: xr.Dataset) -> xr.Dataset:
    both = both.compute()
    both = both.dropna(both["prediction"].dims[0], subset=["observed", "prediction"])
    if not both["observed"].size:
        raise ValueError("No subject has both a prediction and an observed response.")
    return both


def _against_observed(ax: "Axes", both: xr.Dataset, name: str) -> None:
    y, prediction, lower, upper = (
        both[key].values for key in ("observed", "prediction", "lower", "upper")
    )
    covered = (lower <= y) & (y <= upper)
    colours = np.where(covered, "C0", "C3").tolist()
    shown = slice(None, None, -(-len(y) // _MAX_INTERVALS))
    ax.vlines(y[shown], lower[shown], upper[shown], colours[shown], alpha=0.3, lw=1)
    ax.scatter(y[shown], prediction[shown], 10, colours[shown], zorder=3)
    title = f"Intervals cover {covered.mean():.1%} of {len(y):,}"
    ax.set_title(title + (f" (1 in {shown.step:,} drawn)" if shown.step > 1 else ""))
    ax.set_xlabel(named(f"observed {name}", both["prediction"]))
    ax.set_ylabel(named(f"predicted {name}", both["prediction"]))


def _calibration(ax: "Axes", by_event: Mapping[str, xr.Dataset]) -> None:
    for event, both in by_event.items():
        n = both["prediction"].size
        n_groups = int(np.clip(n // 30, 1, 10))
        groups = np.array_split(np.argsort(both["prediction"].values), n_groups)
        predicted = np.array([both["prediction"].values[g].mean() for g in groups])
        share = [_share(both.isel({both["prediction"].dims[0]: g})) for g in groups]
        margin = 2 * np.sqrt(predicted * (1 - predicted) * n_groups / n)
        ax.errorbar(predicted, share, margin, fmt="o", label=literal(event))
    of_what = f" of {literal(event)}" * (len(by_event) == 1)
    ax.set(xlabel=f"predicted probability{of_what}", ylabel="observed share")
    ax.set(
        title=f"Calibration in {n_groups} groups, ± 2 SE",
        xlim=(0, 1),
        ylim=(-0.02, 1.02),
    )
    if len(by_event) > 1:
        ax.legend(frameon=False)


def _share(group: xr.Dataset) -> float:
    """Of those who had the event: by Kaplan and Meier, if some were censored."""
    if "until" not in group:
        return float(group["observed"].mean())
    return share_failed(
        group["observed"].values, group["event"].values, float(group["until"])
    )
