"""Bootstraps: ways to redraw a sample, and one runner that spreads the work."""
