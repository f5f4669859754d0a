"""Keep each calibration with the weights that it was made for."""
