"""A report's sentences and tables."""
