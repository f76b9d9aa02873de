"""Which estimated shock belongs to which equation, or takes which name."""
