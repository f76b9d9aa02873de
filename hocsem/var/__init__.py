"""Structural vector autoregressions."""
