"""Plan, simulate, run and analyse micro-randomized trials that personalize treatment and keep their power."""
