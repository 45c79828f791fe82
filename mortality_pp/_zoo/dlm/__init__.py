"""The dynamic linear model over age."""
