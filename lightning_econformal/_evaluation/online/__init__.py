"""Evaluate rows in time order, by replaying them through an online predictor."""
