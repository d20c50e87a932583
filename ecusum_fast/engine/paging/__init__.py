"""The native scheduler decides which tokens run in a step, and who holds which page."""
