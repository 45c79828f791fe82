"""The spatial-temporal autoregression."""
