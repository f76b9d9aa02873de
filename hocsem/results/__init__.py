"""What every model and result shares: their members, summaries and figures."""
