"""Check the tuned kernels and the graphs against the reference, on the device at hand."""
