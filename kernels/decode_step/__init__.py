"""One decoding step for a batch: sample a token, score it and update the detectors."""
