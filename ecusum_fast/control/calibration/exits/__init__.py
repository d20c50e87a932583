"""Calibrate and replay an early exit on recorded probes. None of it needs a gold answer."""
