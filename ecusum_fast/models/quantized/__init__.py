"""Other projects' quantized checkpoints, expanded to the weights that they stand for."""
