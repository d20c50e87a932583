"""The remote back end: our controller over another engine's HTTP server."""
