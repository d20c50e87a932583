"""One product for all the experts of a layer."""
