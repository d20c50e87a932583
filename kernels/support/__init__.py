"""What the CPU and Triton forms of every operation share."""
