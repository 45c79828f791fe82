"""The generalised age-period-cohort family."""
