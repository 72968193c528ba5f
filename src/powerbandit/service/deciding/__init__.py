"""From a back end's request to a row of the log."""
