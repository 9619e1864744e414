"""The solutions for all sources, their boundary conditions, and how their data change."""
