"""The native forward pass of Qwen3.5 and Qwen3-Next: delta nets, gated attention, and experts."""
