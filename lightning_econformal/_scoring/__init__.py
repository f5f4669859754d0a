"""From a batch to its scores: settings, examples, tasks, pooling, acceptance and shifts."""
