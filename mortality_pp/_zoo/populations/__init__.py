"""Models of several populations together."""
