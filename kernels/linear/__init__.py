"""Matrix products on dense or NF4 weights."""
