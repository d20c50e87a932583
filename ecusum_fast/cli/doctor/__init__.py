"""What `doctor` runs: checks of this machine, and with `full=true` a proof and timing of it all."""
