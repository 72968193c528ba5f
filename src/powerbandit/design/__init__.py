"""The closed form: power, sample size and bounds, as array mathematics."""
