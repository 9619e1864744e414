import numpy as np
import pytest
from formats.mesh_files import POINTS, triangle

from dolfin_relax.formats.meshes.arrays import read_mesh_arrays


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_parametric_nodes_and_one_name_in_two_dimensions(tmp_path, version, binary):
    (tmp_path / "mesh").write_bytes(triangle(version, binary))
    mesh = read_mesh_arrays(tmp_path / "mesh")
    np.testing.assert_array_equal(mesh.points, POINTS)
    assert (mesh.facet_names, mesh.cell_names) == ({"rim": 4}, {"rim": 9})
    assert (mesh.facet_tags.tolist(), mesh.cell_tags.tolist()) == ([4], [9])
