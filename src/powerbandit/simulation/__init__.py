"""Environments, and the one runner that owns time and trials."""
