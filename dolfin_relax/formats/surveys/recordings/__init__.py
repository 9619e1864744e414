"""Traces in time, as each format records them."""
