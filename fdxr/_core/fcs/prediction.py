"""Predictions through a link, for a block of subjects and a chunk of responses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdxr._core.arrays import Floats
from fdxr._core.curves import Block
from fdxr._core.fcs.design import N_POINTS, n_coefficients
from fdxr._core.fcs.link import Links
from fdxr._core.process.expansion import KarhunenLoeve
from fdxr._core.regression.cross_validation import multiplier
from fdxr._core.regression.prediction import with_interval

# The model's variables that a prediction needs.
PARAMETERS = (
    "direction",
    "n_components",
    "link_index",
    "_link_coefficient",
    "_noise_variance",
    "_residual_quantile",
)


def through_link(
    expansion: KarhunenLoeve, block: Block, slopes: Floats, links: Links
) -> tuple[Floats, Floats]:
    """Predictions, and the variance that the curves' gaps add: (subject, response).

    ``slopes`` is (response, index, score).
    """
    n_responses, n_indices, rank = slopes.shape
    indices, variances = (
        each.reshape(len(block), n_responses, n_indices).swapaxes(0, 1)
        for each in expansion.signals(
            block, slopes.reshape(n_responses * n_indices, rank)
        )
    )
    return links(indices).T, links.unknown_variance(indices, variances).T


@dataclass(frozen=True)
class LinkPrediction:
    expansion: KarhunenLoeve
    level: float

    def __call__(self, block: Block, **model: Any) -> dict[str, Floats]:
        slopes = self.expansion.on_scores(model["direction"])
        links = _stored_links(model, slopes.shape[1])
        prediction, conditional_variance = through_link(
            self.expansion, block, slopes, links
        )
        factor = multiplier(model["_residual_quantile"], self.level)
        error = np.sqrt(conditional_variance + model["_noise_variance"])
        return with_interval(prediction, error, factor)


def _stored_links(model: dict[str, Any], n_indices: int) -> Links:
    """The model's links, checked before a kernel reads them."""
    coefficients, n_used = model["_link_coefficient"], model["n_components"]
    widths = {n_coefficients(n_indices, each) for each in (False, n_indices == 2)}
    if (
        coefficients.shape[1] not in widths
        or model["link_index"].shape[-1] != N_POINTS
        or not np.all((n_used >= 0) & (n_used <= n_indices))
    ):
        raise ValueError(
            "This model's link does not match its directions. Use the Dataset that fit "
            "returned, whole, or fit again."
        )
    ranges = model["link_index"][..., [0, -1]]
    return Links.single(
        ranges.astype(float), coefficients.astype(float), n_used.astype(np.int64)
    )
