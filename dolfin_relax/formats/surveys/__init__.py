"""Surveys: their geometry, their gathers and their frequency-domain data."""
