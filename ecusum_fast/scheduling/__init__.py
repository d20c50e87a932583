"""Requests, the generation that sees them through, and what it asks of a back end."""
