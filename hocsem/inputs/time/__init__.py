"""Dates, the order of the rows, and the lag length."""
