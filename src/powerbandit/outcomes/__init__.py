"""The types of outcome: how each is drawn around its mean, and what a study may say about it."""
