"""The planner and the analysis in a browser. It calls only the public API, as a user's own script would."""
