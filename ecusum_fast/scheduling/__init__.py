"""Sequences, their pages, and which of their tokens run in a step. It knows nothing of control."""
