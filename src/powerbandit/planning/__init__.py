"""From a study to a protocol: the closed form, and the search for bounds that hold in simulation."""
