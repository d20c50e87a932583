"""The log-probability of a given token, the entropy, and the likeliest tokens."""
