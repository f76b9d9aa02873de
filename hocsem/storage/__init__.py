"""The saved-result format: plain data in a versioned zip file."""
