"""Influence functions, and the standard errors and tests that are sums over them."""
