"""Imposed zeros: a recursive order, and excluded instruments."""

from hocsem.system.restrictions.checks import RestrictedChecks

__all__ = ["RestrictedChecks"]  # importing the class registers it for its estimator
