"""The activation between the two products of a feed-forward block."""
