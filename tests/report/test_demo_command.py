"""``dolfin-relax demo``, for a few evaluations."""

import json

import numpy as np
from cases import run


def test_the_demo_inverts_salt_twice_from_a_start_without_it(tmp_path):
    changes = "--set=inversion.max_evaluations=3", "--set=data.frequencies=2.7"
    done = run("demo", "--out", tmp_path, *changes)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "demo.png").exists()
    start, truth = (np.load(tmp_path / "case" / f"{name}.npy") for name in ("start", "truth"))
    assert start.max() < 3500 < truth.max() == 4480
    for name in ("conventional", "relaxed"):
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        assert summary["data_residual"] < summary["start_data_residual"]
