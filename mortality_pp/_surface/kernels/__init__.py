"""The compiled posterior of a surface, and its moves."""
