"""Tagged meshes from Gmsh and XDMF files."""
