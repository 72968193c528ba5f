"""The trial itself: its protocol, one decision, the learner's timetable and the review of the bounds.

The simulator, the exact test, the server and the audit all drive this package. They differ only in where contexts and
outcomes come from, and in when those arrive.
"""
