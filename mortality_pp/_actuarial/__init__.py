"""From draws of central death rates to life tables and prices."""
