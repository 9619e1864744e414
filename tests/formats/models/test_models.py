import h5py
import numpy as np
import pytest
from formats.model_writers import WRITERS, marked_corner, segy_ibm
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dolfin_relax.errors import InputError
from dolfin_relax.formats.models.files import ModelFile, read_model, write_model
from dolfin_relax.formats.models.grid import Grid


def read(path, **keys):
    return read_model(ModelFile(file=path, **keys))


def layered(nz=20, nx=47):
    z, x = np.mgrid[:nz, :nx]
    return 1500.0 + 100 * z + 30 * np.sin(x / 5)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_marked_corner_stays_in_place_whatever_the_name(tmp_path, writer):
    path = tmp_path / "model.dat"
    grid = read(path, **writer(path, marked_corner()))
    np.testing.assert_allclose(grid.values, marked_corner())
    assert grid.spacing == (10, 10)


@pytest.mark.parametrize("extension", [".npy", ".sgy", ".rsf", ".vtk"])
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    values=arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=7),
        elements=st.floats(100, 9000, width=32),
    ),
    spacing=st.tuples(*2 * [st.floats(0.001, 500)]),
    origin=st.tuples(*2 * [st.floats(-1e7, 1e7)]),
)
def test_round_trip(tmp_path_factory, extension, values, spacing, origin):
    path = tmp_path_factory.mktemp("model") / f"my model{extension}"
    write_model(path, Grid(values, spacing, origin))
    grid = read(path, spacing=spacing, origin=origin) if extension == ".npy" else read(path)
    np.testing.assert_array_equal(grid.values, values)
    assert (grid.spacing, grid.origin) == (spacing, origin)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.where(np.eye(3), np.nan, 2000), "3 of 9 values are not finite"),
        (np.where(np.eye(3), 0, 2000), "3 of 9 values are not positive"),
        (np.full((2, 3, 4), 2000), "2 × 3 × 4"),
        (np.full((3, 3), 2000j), "not real numbers"),
        (1000 / layered(), "could be in s/km or s2/km2"),
        (layered() * 100, "fit no usual unit"),
    ],
)
def test_values_that_are_not_clearly_velocities(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npy", spacing=10)


@pytest.mark.parametrize(
    ("unit", "stored"),
    [("s/km", 1000 / layered()), ("ft/s", layered() / 0.3048), (None, layered() ** -2)],
)
def test_units(tmp_path, unit, stored):
    np.save(tmp_path / "a.npy", stored)
    np.testing.assert_allclose(read(tmp_path / "a.npy", spacing=1, unit=unit).values, layered())


@pytest.mark.parametrize("nx", [47, 40])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_order_of_raw_samples_is_inferred(tmp_path, caplog, order, nx):
    values = layered(20, nx)
    values.ravel(order).astype("f4").tofile(tmp_path / "a")
    np.testing.assert_allclose(read(tmp_path / "a", shape=(20, nx), spacing=1).values, values, 1e-6)
    assert "looks" not in caplog.text


@pytest.mark.parametrize(("axes", "warning"), [(None, "transposed"), ("xz", "striped")])
def test_swapped_sizes_draw_a_warning(tmp_path, caplog, axes, warning):
    layered().T.astype("f4").tofile(tmp_path / "a")
    read(tmp_path / "a", shape=(47, 20), spacing=1, axes=axes)
    assert f"looks {warning}" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [({}, "--shape"), ({"shape": (20, 21)}, "has 1600 bytes"), ({"shape": (20, 20)}, "--axes")],
)
def test_raw_files_name_the_missing_setting(tmp_path, keys, message):
    layered(20, 20).astype("f4").tofile(tmp_path / "a")
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a", spacing=1, **keys)


def test_unequal_steps_follow_the_order_of_the_sizes(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file.update({"v": layered(), "d": [25, 10], "o": [100, 5], "n": [47, 20]})
    grid = read(tmp_path / "a")
    assert (grid.spacing, grid.origin) == ((10, 25), (100, 5))
    with h5py.File(tmp_path / "a", "a") as file:
        del file["n"]
    with pytest.raises(InputError, match="--spacing"):
        read(tmp_path / "a")


def test_an_rsf_pair_can_be_moved_but_not_parted(tmp_path):
    marked_corner().astype("<f4").tofile(tmp_path / "v.bin")
    (tmp_path / "v.rsf").write_text(
        'in="/data/v.bin" n1=5 d1=20 o1=100 label1=Distance n2=3 d2=10 label2=Depth'
    )
    grid = read(tmp_path / "v.rsf")
    assert (grid.values[-1, 0], grid.spacing, grid.origin) == (4500, (10, 20), (100, 0))
    (tmp_path / "v.bin").unlink()
    with pytest.raises(InputError, match="which is missing"):
        read(tmp_path / "v.rsf")


def test_absurd_sizes_are_refused(tmp_path):
    path = tmp_path / "a"
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="truncated"):
        read(path)
    path.write_text("n1=1000000 n2=1000000 in=a")
    with pytest.raises(InputError, match="too large"):
        read(path)
    with h5py.File(path, "w") as file:
        file.create_dataset("v", (5000, 5000), "f4", chunks=True)
    with pytest.raises(InputError, match="stores only 0 bytes"):
        read(path)


def test_a_truncated_segy_file_is_named_as_such(tmp_path):
    path = tmp_path / "a"
    segy_ibm(path, layered())
    path.write_bytes(path.read_bytes()[:-7])
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.parametrize(
    ("name", "keys", "shape", "step", "mean"),
    [
        ("marmousi_vp_20m_176x851.bin", {"shape": (176, 851), "spacing": 20}, None, 20, 2672.142),
        ("overthrust_model.h5", {"dataset": "m"}, (121, 401), 25, None),
        ("overthrust_vp_true.npy", {"axes": "xz", "spacing": 20}, (171, 501), 20, 3869.527),
        ("SEGmodel2Dsalt.dat", {"spacing": (32.8, 52.7)}, (128, 256), 32.8, 2360.419),
        ("vp.rsf", {}, (382, 996), 10, 2765.863),
        ("marmousi2_vp.sgy", {}, (281, 1361), 12.5, 2667.984),
        ("xhlayr.vp", {}, (200, 100), 1, 3339.338),
        ("immersed_disk_true_vp.segy", {"spacing": 10.07}, (150, 150), 10.07, 2216),
    ],
)
def test_sample_models(samples, caplog, name, keys, shape, step, mean):
    grid = read(samples / name, **keys)
    assert (grid.values.shape, grid.spacing[0]) == (shape or keys["shape"], step)
    if mean is None:
        assert np.mean(1e6 / grid.values**2) == pytest.approx(0.1365876)
    else:
        assert grid.values.mean() == pytest.approx(mean)
    assert "looks" not in caplog.text


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Format5lsb.sgy", "holds no velocities: its samples run from -10239 to 10827"),
        ("real_gather.sgy", "holds no velocities"),
        ("immersed_disk_true_vp.segy", "--spacing"),
        ("overthrust_model.h5", r"m \(121 × 401\), m0"),
        ("ktc2023_ref.mat", "--dataset"),
        ("SqrCirc.msh", "Gmsh mesh"),
    ],
)
def test_sample_refusals(samples, name, message):
    with pytest.raises(InputError, match=message):
        read(samples / name)
