"""Sign restrictions: what theory allows, among the shocks that the data leave open."""
