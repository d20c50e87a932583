"""An OpenAI-compatible server. Only `app` and `server` need the `serve` extra."""
