"""One module for each command. `run(config, out)` does its work and prints its result."""
