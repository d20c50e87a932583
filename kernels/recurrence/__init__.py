"""The gated delta rule, and Mamba-2's scan, which is that rule without its correction."""
