"""The simulated world: who takes part, what they meet, how they respond, and the draws behind it."""
