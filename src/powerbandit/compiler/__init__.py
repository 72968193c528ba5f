"""Runs ordinary NumPy code over a batch as one compiled loop.

A function is called once with `Symbol`s in place of arrays, which records its arithmetic as a `Graph`. The graph
becomes a `Program`, a list of operations on rows of numbers. One Numba kernel runs any program, so a new study or a
new policy compiles nothing. The same function, called with real arrays, is the plain reference.
"""
