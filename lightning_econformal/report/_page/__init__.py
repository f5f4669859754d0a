"""A report's figures and its HTML page. These load matplotlib."""
