"""Czado's Poisson Lee-Carter model."""
