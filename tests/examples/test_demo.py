"""The demo's story is true, and the README's figures are the demo's."""

import re
from pathlib import Path

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

import fdxr
from examples import demo


@pytest.fixture(scope="module")
def trial():
    return fdxr.datasets.pbc().assign(died=lambda ds: ds.status == 2)


def test_the_readme_has_the_demos_scores(trial):
    scores = demo.scores(trial)
    assert scores["error"] < scores["rival_error"]
    assert scores["concordance"] > scores["rival_concordance"] - 0.01
    assert 0.92 < scores["coverage"] < 0.98
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    stated = re.findall(r"\| (0\.\d+) ", readme)
    for name in ("error", "rival_error", "concordance", "rival_concordance"):
        assert scores[name] == pytest.approx(float(stated.pop(0)), abs=0.01)


def test_her_future_changes_no_prediction(trial, capsys):
    demo.one_patient(trial, 4)
    told = capsys.readouterr().out.splitlines()
    is_future = (trial.fdxr.broadcast(trial.id) == 4) & (trial.day > demo.NOW)
    changed = trial.assign(
        bili=trial.bili.where(~is_future, 30), died=trial.died ^ (trial.id == 4)
    )
    demo.one_patient(changed, 4)
    retold = capsys.readouterr().out.splitlines()
    assert set(retold) - set(told) == {"  It turned out to be 30.0."}


def test_the_rival_is_an_ordinary_cox_model(trial):
    columns = np.c_[np.log(trial.fdxr.first("bili")), trial.age]
    time, event = trial.futime.values, trial.died.values
    expected = PHReg(time, columns, event).fit().params
    np.testing.assert_allclose(demo.cox(columns, time, event), expected, rtol=1e-3)
