"""The smooth-trend forecasting model."""
