"""One patient's next visit and her risk, and how well such predictions score.

The bundled trial followed 312 patients with primary biliary cirrhosis, a liver disease.
We stand at the end of a patient's second year, and know her age and her bilirubin so
far. Every prediction comes from models that never saw her.
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import minimize

import fdxr

NOW, HORIZON = 730, 2555  # days since enrolment: years two and seven
SURVIVAL = {
    "family": "cox",
    "event": "died",
    "landmark": NOW,
    "covariates": "age",
    "x_transform": "log",
}


def one_patient(visits, label):
    her, others = visits.fdxr.sel(label), visits.fdxr.isel(visits.id != label)
    so_far, later = her.fdxr.where(her.day <= NOW), her.fdxr.where(her.day > NOW)
    print(
        f"Patient {label}, aged {her.age.item():.0f}. Her bilirubin so far, in mg/dl:"
    )
    for day, value in zip(so_far.day.values, so_far.bili.values, strict=True):
        print(f"  day {day:3}  {value}")

    curves = others.pace.fit("bili", x_transform="log")
    day = later.fdxr.first("day")
    forecast = curves.pace.forecast(so_far, at=day)
    print(f"Her next visit, on day {day.item():.0f}: {interval(forecast, '.1f')}")
    print(f"  It turned out to be {later.fdxr.first('bili').item()}.")

    # A model is a plain Dataset, so netCDF saves it.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nc")
        others.pleass.fit("bili", "futime", **SURVIVAL).to_netcdf(path)
        risk = xr.load_dataset(path).pleass.predict(so_far, horizon=HORIZON)
    print(f"Her risk of death by year seven: {interval(risk, '.0%')}")


def interval(result, form):
    middle, low, high = (result[n].item() for n in ("prediction", "lower", "upper"))
    return f"{middle:{form}} (95% interval {low:{form}} to {high:{form}})"


def scores(visits):
    """Five-fold scores of both predictions, and of rivals that use the last value."""
    risks = visits.pleass.cross_validate(
        "bili", "futime", 5, horizon=HORIZON, **SURVIVAL
    )
    so_far, later = (
        visits.fdxr.where(m) for m in (visits.day <= NOW, visits.day > NOW)
    )
    last, at_risk = so_far.fdxr.last("bili"), risks.observed.notnull()
    columns = np.c_[np.log(last), visits.age]

    forecasts, rival_risk = [], np.zeros(len(last))
    for fold in np.unique(risks.fold):
        is_new = risks.fold == fold
        curves = visits.fdxr.isel(~is_new).pace.fit("bili", x_transform="log")
        next_day = later.fdxr.isel(is_new).fdxr.first("day")
        forecasts.append(curves.pace.forecast(so_far.fdxr.isel(is_new), at=next_day))
        fit = (at_risk & ~is_new).values
        slopes = cox(columns[fit], visits.futime.values[fit], visits.died.values[fit])
        rival_risk[is_new] = columns[is_new] @ slopes

    forecast, observed = (
        xr.concat(forecasts, "id").sel(id=visits.id),
        later.fdxr.first("bili"),
    )
    is_covered = (forecast.lower <= observed) & (observed <= forecast.upper)
    ours, rivals = (
        risks.fdxr.score(),
        risks.assign(risk=("id", rival_risk)).fdxr.score(),
    )
    return {
        "n_seen": int(observed.count()),
        "error": float(np.sqrt((np.log(forecast.prediction / observed) ** 2).mean())),
        "rival_error": float(np.sqrt((np.log(last / observed) ** 2).mean())),
        "coverage": float(is_covered.sum() / observed.count()),
        "n_at_risk": int(at_risk.sum()),
        "concordance": float(ours.concordance),
        "rival_concordance": float(rivals.concordance),
    }


def cox(columns, time, event):
    """The slopes of an ordinary Cox model, so that the demo needs no other package."""
    is_at_risk = time >= time[event, None]
    centred = columns - columns.mean(axis=0)

    def loss(slopes):
        risk = centred @ slopes
        return np.sum(np.log(is_at_risk @ np.exp(risk)) - risk[event])

    return minimize(loss, np.zeros(columns.shape[1])).x


REPORT = """
All the patients, in five folds:
  Next visit, for the {n_seen} who had one. Root mean squared error of log bilirubin:
    fdxr                                {error:.3f}, and intervals cover {coverage:.0%}
    the last value, carried forward     {rival_error:.3f}
  Death, for the {n_at_risk} at risk. Concordance, where 0.5 is chance and 1 is perfect:
    fdxr                                {concordance:.3f}
    Cox model on the last value and age {rival_concordance:.3f}"""

if __name__ == "__main__":
    trial = fdxr.datasets.pbc()
    trial["died"] = trial.status == 2
    one_patient(trial, 4)
    print(REPORT.format(**scores(trial)))
