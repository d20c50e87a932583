"""Traces: the record of one decoded sequence, and its files."""
