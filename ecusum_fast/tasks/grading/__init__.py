"""Find the answer in a model's text, and compare it with the gold one."""
