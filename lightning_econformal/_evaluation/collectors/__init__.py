"""The statistics of the report."""
