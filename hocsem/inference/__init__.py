"""Standard errors, intervals and confidence sets, by every `cov_type`."""
