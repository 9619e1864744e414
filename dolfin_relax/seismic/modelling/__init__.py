"""Meshes, the medium and the wave problem, and what they cost."""
