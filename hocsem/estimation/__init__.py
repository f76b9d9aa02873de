"""From rows to estimates: the first stage, the estimators, and their variances."""
