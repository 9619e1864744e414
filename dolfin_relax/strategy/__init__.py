"""Stages, the openings that escape a poor start, and the record that resumes them."""
