"""Sources and receivers: where they lie in the mesh, and their load vectors."""

from dolfin_relax.pde.probes.probes import Probes, as_positions, from_forms, gaussians, points

__all__ = ["Probes", "as_positions", "from_forms", "gaussians", "points"]
