"""Parametric laws of mortality."""
