"""Dask frames: read in passes of sums over their partitions, and never collected."""
