"""Seeded samples of sparse curves, which carry their truth.

`pleass`, `pace` and `fcs` are the designs of the methods' papers. `rough`,
`heavy_tails` and `clustered` each break one of their assumptions, and `markers` has
several predictors, a covariate and a yes/no response.

Each returns a ragged Dataset with the dimensions ``subject`` and ``obs``, the
coordinate ``time``, the predictor ``x(obs)`` and the response ``y(subject)``. All take

n_subjects
    The number of subjects.
n_points
    The visits of each subject: a number, or ``(fewest, most)`` to draw it uniformly.
seed
    An integer or a ``numpy.random.Generator``.
truth
    False leaves out the variables below, which saves time and memory. The data are the
    same.

The truth about each subject:

``signal``
    The mean of ``y`` given the whole curve.
``true_score(subject, true_component)``
    The curve's principal component scores.
``oracle``, ``oracle_score``
    The expectations of those two given the subject's observations and the true
    moments: no method predicts better. Where the design is not normal, they are the
    best linear predictions.

The truth about the population, on the grid ``true_time``:

``true_mu``, ``true_eigenvalue``, ``true_eigenfunction``, ``true_sigma2``
    The predictor's moments, which `true_moments` puts in the form of ``moments=``.
``true_beta``, ``true_v_c``
    The slope, and for a linear response its covariance with the curve.
"""

from fdxr.simulate._harder import clustered, heavy_tails, rough
from fdxr.simulate._markers import markers
from fdxr.simulate._outcomes import outcomes
from fdxr.simulate._papers import fcs, pace, pleass
from fdxr.simulate._truth import true_moments

__all__ = [
    "clustered",
    "fcs",
    "heavy_tails",
    "markers",
    "outcomes",
    "pace",
    "pleass",
    "rough",
    "true_moments",
]
