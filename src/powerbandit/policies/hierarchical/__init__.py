"""The learner `hierarchical_thompson`. `policy` states the model, `rows` keeps its sums, and `fit` solves it."""

from powerbandit.policies.hierarchical.policy import HierarchicalThompson

__all__ = ["HierarchicalThompson"]
