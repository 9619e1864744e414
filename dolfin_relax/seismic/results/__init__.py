"""A finished inversion: its fit, its diagnosis and its folder."""
