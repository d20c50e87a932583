"""A short causal convolution of each channel, which carries its last inputs between steps."""
