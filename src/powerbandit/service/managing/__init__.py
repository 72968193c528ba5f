"""An operator's changes to a running trial."""
