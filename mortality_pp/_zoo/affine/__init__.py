"""Affine continuous-time models."""
