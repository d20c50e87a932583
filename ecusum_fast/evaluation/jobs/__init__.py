"""Runs: decode a data set, grade it, save it and summarise it."""
