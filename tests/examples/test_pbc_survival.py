"""The PBC example's cohort and its scores."""

import pytest

from examples import pbc_survival
from fdxr.exceptions import FdxrWarning


def test_every_patient_at_risk_counts_and_the_model_beats_chance(capsys):
    with pytest.warns(FdxrWarning) as warnings:
        pbc_survival.main(["--folds", "2"])
    assert "8.01 for subject 150" in str(warnings[0].message)
    printed = capsys.readouterr().out
    assert "107 events among 278 subjects at risk" in printed
    assert "34 subjects no longer at risk" in printed
    *_, concordance, brier = printed.splitlines()
    assert 0.8 < float(concordance.split()[-1]) < 0.9
    assert all(0.05 < float(each) < 0.2 for each in brier.split()[-3:])
