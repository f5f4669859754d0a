"""Read users' files of saved outputs, for `econformal evaluate` and `reproduce`."""
