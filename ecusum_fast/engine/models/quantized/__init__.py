"""Other projects' quantized checkpoints, and the weights that they stand for."""
