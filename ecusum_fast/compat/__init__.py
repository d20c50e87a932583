"""Released import paths. Nothing in the project imports through them."""
