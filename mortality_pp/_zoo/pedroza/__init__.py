"""Pedroza's Gaussian Lee-Carter model."""
