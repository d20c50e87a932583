"""What control knows of a sequence, and what it does to one. It knows nothing of the device."""
