"""Several components of one intervention. Each is a trial of its own, and all have the same participants.

No transaction spans their databases. An action goes to each in turn, and fails unless all have it. Each part is safe to
repeat, so a repeat completes it.
"""
