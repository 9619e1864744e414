"""Finite-element functions as files for viewers."""
