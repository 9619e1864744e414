from mpi4py import MPI

import numpy as np
import pytest
from cases import MESHES, lens_case, stage_misfit
from dolfin_relax.seismic.inversion.preconditioner import GridSmoother

import dolfin_relax as dr
from dolfin_relax.seismic.case.reading import read_case

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
EVERYTHING = [
    "physics.boundary=pml",
    "physics.free_surface=true",
    "physics.quality=30",
    "physics.density=2000",
    "data.max_offset=2000",
    "data.offset_power=0.5",
]
VARIANTS = {
    "plain": [],
    "all physics": EVERYTHING,
    "unknown sources": ["data.estimate_source=true", "inversion.gram_tolerance=0.01"],
    "gardner, one wavelet": ["physics.density=gardner", "data.estimate_source=wavelet"],
    "mesh file": [f"mesh.file={MESHES / 'hills_triangles.msh'}", "physics.free_surface=true"],
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return WORLD.bcast(lens_case(tmp_path_factory.mktemp("lens")) if WORLD.rank == 0 else None)


def misfit(path, overrides, comm, **stage):
    case, _ = read_case(path, overrides, comm)
    return case, stage_misfit(case, case.model.values, comm, **stage)


@pytest.mark.parametrize("metric", ["conventional", "variable", "focused", "data-driven"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_taylor_order(path, variant, metric):
    if metric == "data-driven" and "estimate_source" in str(VARIANTS[variant]):
        with pytest.raises(dr.InputError, match="known sources"):
            misfit(path, VARIANTS[variant], SELF, metric=metric)
        return
    case, function = misfit(path, VARIANTS[variant], SELF, metric=metric, frequencies=[3.0])
    assert dr.taylor_test(function, case.model.values) == pytest.approx(2, abs=0.05)


@pytest.mark.mpi
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("split", ["frequencies", "sources", "mesh"])
def test_any_split_of_the_ranks_agrees_with_one(path, variant, split):
    stage = {"metric": "focused", "frequencies": [3.0, 4.0] if split == "frequencies" else [3.0]}
    overrides = [*VARIANTS[variant], f"parallel.mesh_ranks={WORLD.size if split == 'mesh' else 1}"]
    if WORLD.size == 1:
        pytest.skip("needs several ranks")
    case, parallel = misfit(path, overrides, WORLD, **stage)
    _, serial = misfit(path, VARIANTS[variant], SELF, **stage)
    assert f"{WORLD.size} over {'the mesh' if split == 'mesh' else split}" in str(
        parallel.band.layout
    )
    for found, expected in zip(parallel(case.model.values), serial(case.model.values), strict=True):
        assert np.linalg.norm(found - expected) < 1e-8 * np.linalg.norm(expected)


def test_offsets_are_muted_and_weighted(path):
    overrides = ["data.min_offset=300", "data.max_offset=900", "data.offset_power=1"]
    case, _ = read_case(path, overrides, SELF)
    weights = case.traces(3.0, 50.0).weights[:, 0]
    assert np.flatnonzero(weights).tolist() == [2, 3, 4]
    assert weights[4] == pytest.approx(2 * weights[2])
    assert not read_case(path, [], SELF)[0].traces(3.0, 1.0).weights.diagonal().any()


@pytest.mark.parametrize("margin", [0, 200])
def test_preconditioner_is_symmetric_and_leaves_the_water_alone(path, margin):
    case, _ = read_case(path, [], SELF)
    smooth = GridSmoother(case, (100, 300), 0.5, margin=margin)
    a, b = np.random.default_rng(0).standard_normal((2, *case.model.values.shape))
    assert np.vdot(a, smooth(b)) == pytest.approx(np.vdot(smooth(a), b))
    assert np.vdot(a, smooth(a)) > 0
    assert not smooth(a)[case.fixed].any()
    assert np.array_equal(smooth(a)[:, 0], smooth(a)[:, 3]) == bool(margin)
