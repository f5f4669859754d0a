"""Sets in a service."""
