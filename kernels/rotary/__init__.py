"""From a merged QKV projection to rotated queries and a written cache."""
