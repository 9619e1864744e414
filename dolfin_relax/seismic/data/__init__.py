"""Which traces and frequencies count, and with what weights."""
