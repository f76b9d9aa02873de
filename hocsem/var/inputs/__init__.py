"""What only a VAR reads: consecutive periods, a lag length, and proxies."""
