"""Impulse responses, variance shares, history, and their bands."""
