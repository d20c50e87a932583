"""The gate on the output of a recurrent layer, or of gated attention."""
