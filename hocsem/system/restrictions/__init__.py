"""Imposed zeros: a recursive order, and excluded instruments."""
