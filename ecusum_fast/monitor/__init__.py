"""The alarm score and its detectors, on stored traces. Nothing here loads a model."""
