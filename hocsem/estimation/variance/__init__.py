"""Influence functions, and the covariances that follow under clusters or serial dependence."""
