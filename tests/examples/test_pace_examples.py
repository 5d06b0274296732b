import re

import pytest

from examples import cd4, pace_simulation, yeast
from tests.support import shared_file


def figures(output, label):
    """The numbers after this label, on each line that starts with it."""
    lines = re.findall(rf"^{label}\s+([-\d. ]+)$", output, re.MULTILINE)
    assert lines, f"{label!r} is not in {output}"
    return [[float(number) for number in line.split()] for line in lines]


def test_simulation(capsys):
    pace_simulation.main(["--runs", "1", "--smoother", "face"])
    output = capsys.readouterr().out
    ours, integration = (figures(output, row) for row in ("conditional", "integration"))
    assert len(ours) == 4
    assert ours[0][0] < integration[0][0]
    assert figures(output, "curve, pointwise")[0][0] > 0.9


def test_cd4(capsys):
    cd4.main([str(shared_file("data/cd4_macs.csv")), "--subjects", "100"])
    ((first, second, _),) = figures(capsys.readouterr().out, "likelihood")
    assert first > 70 > second > 3


@pytest.mark.filterwarnings("ignore::fdxr.exceptions.IdentifiabilityWarning")
def test_yeast(capsys):
    yeast.main([str(shared_file("data/yeast_alpha.csv")), "--runs", "1"])
    output = capsys.readouterr().out
    assert figures(output, "complete curves inside the sparse bands")[0][0] > 0.7
