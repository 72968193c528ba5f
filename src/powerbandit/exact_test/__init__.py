"""The re-randomization test of a real log: the trial's randomization is run again, many times, over what it logged.

A `Scheme` is how a trial randomizes, and a `History` is all that happened apart from the actions. Together they give an
`Agenda` of events, which `step` carries out for a batch of replays. `check` first runs it with the logged actions.
"""
