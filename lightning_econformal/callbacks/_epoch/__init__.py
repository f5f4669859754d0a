"""One pass over the loaders: their rows, and the checks of whether those are a fair sample."""
