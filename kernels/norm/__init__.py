"""A residual addition fused with the RMS norm or layer norm after it."""
