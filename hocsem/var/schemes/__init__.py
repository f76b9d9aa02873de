"""The conventional ways to identify a VAR, on the reduced form of a fit."""
