"""The status, its alerts and the metrics. All are blind to the actions."""
