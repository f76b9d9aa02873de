"""Rules that name one shock of a VAR: proxies, events, variance shares and signs over time."""
