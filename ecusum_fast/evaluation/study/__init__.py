"""A study: calibration, every arm at every precision and seed, and the report."""
