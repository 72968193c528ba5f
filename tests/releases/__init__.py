"""Calls whose answers every later release must keep. They use the public API, so any install can make them.

`first` and `second` each list a release's cases. `record` stores the answers in tests/fixtures, and
tests/test_release.py makes the calls again.
"""
