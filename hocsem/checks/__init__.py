"""Hypothesis tests, and the checks that say when not to believe a fit."""
