"""Models I to IV of Yao, Lei and Wu (2015), beside their Tables 1 and 2.

    python examples/fcs_simulation.py             # 100 runs, as in the paper
    python examples/fcs_simulation.py --runs 5

Each run fits 200 subjects and predicts 500 new ones. All errors are multiplied by 100.

- The estimation error is the sine of the largest angle between the true directions and
  as many estimated ones.
- The prediction error is the mean squared distance from the noiseless response, with
  the new subjects' true curves, as in the paper.

The paper reports the number of directions and the truncation that were best on average,
which needs the truth. "best" does the same, and "cv" lets cross-validation choose in
each run. "cv, observed" predicts from the new subjects' noisy points, as in practice.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import subspace_angles

import fdxr

MODELS = pd.Index(["I", "II", "III", "IV"], name="model")
N_INDICES = xr.DataArray([1, 1, 2, 2], [MODELS])
N_POINTS = {"sparse": (5, 10), "dense": 50}
PAPER = {
    "sparse": {
        "estimation": [61.1, 59.3, 63.7, 63.8],
        "prediction": [17.7, 19.6, 18.8, 45.2],
    },
    "dense": {
        "estimation": [39.2, 35.5, 59.6, 57.2],
        "prediction": [11.1, 9.8, 13.5, 19.9],
    },
}


def draw(n_subjects, n_points, seed):
    """One seed gives the four models the same curves, so they are four responses."""
    samples = [
        fdxr.simulate.fcs(n_subjects, model=number, n_points=n_points, seed=seed)
        for number in (1, 2, 3, 4)
    ]
    responses = xr.concat([each[["y", "signal"]] for each in samples], MODELS)
    return samples[-1].assign(responses.data_vars)


def estimation_error(model, data):
    """Only for the responses whose true number of directions the model was given."""
    truth = data.true_direction.interp(true_time=model.time).values
    errors = xr.full_like(N_INDICES, np.nan, float)
    for j, k in enumerate(N_INDICES.values):
        if k == model.sizes["component"]:
            angles = subspace_angles(model.direction[j].values.T, truth[:k].T)
            errors[j] = np.sin(angles.max())
    return errors


def one_run(n_points, seed, truncations):
    train, new = draw(200, n_points, 2 * seed), draw(500, n_points, 2 * seed + 1)
    # The curves' moments do not depend on y, so every fit shares them.
    # The exact curves below would be outliers to any fit of sparse ones.
    moments = train.fdxr.moments("x", robust=False, domain=(0, 10))
    functions = new.true_eigenfunction.interp(true_time=moments.time)
    curves = xr.dot(new.true_score, functions).reset_coords(drop=True)

    def fit(**keywords):
        return train.fcs.fit("x", "y", moments=moments, **keywords)

    def prediction_error(model):
        # True curves have no noise to smooth away.
        exact = model.assign(sigma2=1e-6).fcs.predict(curves)
        return ((exact.prediction - new.signal) ** 2).mean("subject")

    candidates = {
        f"({k}, {s})": fit(n_components=k, n_eigenfunctions=s)
        for k in (1, 2)
        for s in truncations
    }
    chosen = fit()
    observed = chosen.fcs.predict(new)
    covered = (observed.lower < new.y) & (new.y < observed.upper)
    labels = pd.Index(candidates, name="candidate")
    one, two = (estimation_error(fit(n_components=k), train) for k in (1, 2))
    return 100 * xr.Dataset(
        {
            "estimation": xr.concat(
                [estimation_error(each, train) for each in candidates.values()], labels
            ),
            "estimation_cv": one.fillna(two),
            "prediction": xr.concat(map(prediction_error, candidates.values()), labels),
            "prediction_cv": prediction_error(chosen),
            "observed": ((observed.prediction - new.signal) ** 2).mean("subject"),
            "coverage": covered.mean("subject"),
        }
    )


def with_standard_error(runs):
    means, errors = runs.mean("run"), runs.std("run", ddof=1) / runs.sizes["run"] ** 0.5
    return [
        f"{m:.1f} ({e:.1f})" for m, e in zip(means.values, errors.values, strict=True)
    ]


def table(runs, metric, paper):
    best = runs[metric].mean("run").argmin("candidate")
    columns = {
        "paper": paper[metric],
        "best": with_standard_error(runs[metric].isel(candidate=best)),
        "at (K, s)": runs.candidate.values[best],
        "cv": with_standard_error(runs[f"{metric}_cv"]),
    }
    if metric == "prediction":
        columns["cv, observed"] = with_standard_error(runs.observed)
        columns["coverage"] = with_standard_error(runs.coverage)
    return pd.DataFrame(columns, MODELS)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100, help="at least 2")
    parser.add_argument("--designs", nargs="+", choices=N_POINTS, default=[*N_POINTS])
    parser.add_argument("--truncations", nargs="+", type=int, default=[2, 3, 4, 5])
    options = parser.parse_args()
    # Among hundreds of noisy responses, a few fall at the cap by chance.
    warnings.filterwarnings("ignore", "The cross-validated error is still falling")

    for design in options.designs:
        each = [
            one_run(N_POINTS[design], seed, options.truncations)
            for seed in range(options.runs)
        ]
        runs = xr.concat(each, "run")
        for metric in ("estimation", "prediction"):
            print(f"\n{design}: {metric} error (standard error), {options.runs} runs")
            print(table(runs, metric, PAPER[design]).to_string())


if __name__ == "__main__":
    main()
