"""From token ids and positions to the first activations and the rotary angles."""
