"""Timing kernels on the device at hand, and choosing their settings by it."""
