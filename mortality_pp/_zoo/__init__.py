"""The model families: their specifications, graphs, rates and forecasts."""
