"""One module for each suite. `run(config)` yields its measurements."""
