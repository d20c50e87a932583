"""Work on finished runs and imported traces. Nothing here loads a model."""
