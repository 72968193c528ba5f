"""The paper's experiments as they were run. They use only the public API, and none of their slips is a default."""
