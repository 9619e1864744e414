"""Velocity models on grids."""
