"""The estimate under a skewed confounder."""
