"""Other models, through transformers' own modules on the paged cache."""
