"""Columns of the float32 rows that `divergence` returns. Each pair is p's, and then q's."""

KL = 0
TOPS = 1
LOG_MASSES = 3  # ln sum e^logit
WIDTH = 5
