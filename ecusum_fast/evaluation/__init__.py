"""Runs, and the work that is done on them: comparisons, divergence, reports and studies."""
