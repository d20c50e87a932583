"""Thresholds from healthy traces: the rank, the fits, their validation and their file."""
