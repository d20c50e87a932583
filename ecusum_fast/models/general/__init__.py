"""Any attention-only model, through transformers' own modules on the paged cache."""
