"""Estimators and tests, as array mathematics."""
