"""Early exit: what a probe found, and the rules that end the reasoning by it."""
