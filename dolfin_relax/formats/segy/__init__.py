"""SEG-Y of revisions 0 to 2.1, and Seismic Unix: what models and gathers share of them."""
