"""The tomography demo on the measurements of the Kuopio tank."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"


@pytest.mark.skipif(
    not (DATA / "ktc2023_ref.mat").is_file(), reason="the Kuopio data are not beside the checkout"
)
@pytest.mark.exhaustive
def test_both_objectives_find_the_same_two_objects(tmp_path):
    command = [sys.executable, ROOT / "demos" / "demo_eit.py", DATA, "--small"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr

    def printed(pattern):
        found = re.search(pattern.replace("#", r"(-?[\d.]+)"), done.stdout)
        assert found, done.stdout
        return np.array(found.groups(), float)

    (water,) = printed("water: sigma #")
    assert water == pytest.approx(0.79, abs=0.02)
    assert printed("water: data residual #") < 0.1
    places = []
    for name in ("conventional", "relaxed"):
        left, evaluations = printed(f"{name}: # of the change in the data is left, # evaluations")
        assert left < 0.6
        assert evaluations == 12
        low, high = (
            printed(rf"{name}: {end} sigma # mS at \(#, #\)") for end in ("lowest", "highest")
        )
        assert low[0] < water / 2 and high[0] > 1.5 * water
        assert low[1] < 0 < low[2] and high[2] < 0 < high[1]  # Upper left, and lower right.
        places.append([*low[1:], *high[1:]])
    assert places[0] == pytest.approx(places[1], abs=0.02)
    assert (tmp_path / "eit.png").is_file()
