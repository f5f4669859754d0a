"""Released paths."""
