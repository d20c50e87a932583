"""From a transformers model to a forward pass over packed tokens and a paged cache."""
