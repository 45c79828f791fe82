"""What a model is, and how its fit gives rates and forecasts."""
