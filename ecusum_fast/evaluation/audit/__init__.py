"""The audit: whether a precision, a file, a cache or a server is worse than a reference."""
