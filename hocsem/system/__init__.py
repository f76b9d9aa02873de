"""Simultaneous equations."""

from hocsem.system.checks import SystemChecks
from hocsem.system.restrictions.checks import RestrictedChecks

__all__ = ["RestrictedChecks", "SystemChecks"]  # importing them registers them with `make_checks`
