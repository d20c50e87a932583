"""Guessed tokens, which a step checks beside the drawn one."""
