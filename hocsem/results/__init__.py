"""Read-only results. They name and arrange what the earlier layers compute."""
