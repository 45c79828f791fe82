"""Keeping, judging, resampling and combining fits of any family."""
