"""The likeliest token of each row of a probe, and its log-probability."""
