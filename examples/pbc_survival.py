"""The risk of death in the PBC trial, from what was known at year two.

    python examples/pbc_survival.py

The patients still alive and followed at year two are fitted. Their bilirubin, albumin
and prothrombin time up to then, and their age, give the hazard of death afterwards. No
later visit is read, and every score comes from models that never saw the patient.

A patient whose follow-up ends, by a transplant or by the study's close, counts for as
long as it lasted. So the risks are those that would hold without transplants.
"""

import argparse

import numpy as np

import fdxr

YEAR = 365.25
MARKERS = ["log_bili", "albumin", "log_protime"]
SETTINGS = {
    "family": "cox",
    "event": "died",
    "landmark": 2 * YEAR,
    "covariates": "age",
    "domain": (0, 2 * YEAR),
}
HORIZONS = np.array([5, 7, 10]) * YEAR
DEAD = 2


def prepared(visits):
    return visits.assign(
        log_bili=np.log(
            visits.bili
        ).drop_attrs(),  # Both are skewed, and act by ratios.
        log_protime=np.log(visits.protime).drop_attrs(),
        died=visits.status == DEAD,
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folds", type=int, default=10)
    options = parser.parse_args(arguments)

    data = prepared(fdxr.datasets.pbc())
    model = data.pleass.fit(MARKERS, "futime", **SETTINGS)
    print(model.pleass.summary(), end="\n\n")
    risks = model.pleass.predict(data.fdxr.sel([2, 4]), horizon=HORIZONS)
    print(risks[["prediction", "lower", "upper"]].to_dataframe().round(2), end="\n\n")

    scores = data.pleass.cross_validate(
        MARKERS, "futime", options.folds, horizon=HORIZONS, **SETTINGS
    ).fdxr.score()
    print(f"Concordance {float(scores.concordance):.3f}")
    print("Brier scores at years 5, 7 and 10:", *scores.brier.values.round(3))


if __name__ == "__main__":
    main()
