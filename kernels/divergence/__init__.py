"""KL divergence between two models' logits, and the likeliest token of each."""
