"""The `ecusum-fast` command line."""
