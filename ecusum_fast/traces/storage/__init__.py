"""What the project writes: atomic files, their format version, and a run's config."""
