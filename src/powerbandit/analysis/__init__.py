"""From a real log to effects, tests and the value of other rules."""
