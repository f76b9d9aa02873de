"""Influence functions, and the covariances that are sums over them."""
