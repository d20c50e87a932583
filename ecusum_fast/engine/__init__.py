"""The batched decoding engine: sequences, pages, the scheduler and the device loop."""
