"""Naming equations and shocks, and the fitted model that carries those names."""
