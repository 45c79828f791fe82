"""What the log-bilinear families share."""
