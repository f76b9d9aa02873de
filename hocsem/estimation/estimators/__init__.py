"""Ways to find the mixing matrix, behind the one interface in `base`."""
