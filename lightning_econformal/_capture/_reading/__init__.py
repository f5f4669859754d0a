"""Choose the outputs and the target from a step's record, and doubt what is unclear."""
