"""Learners, and the wrappers that hold them within bounds."""
