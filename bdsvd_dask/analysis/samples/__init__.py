"""Scores related to what is known of the samples: traits, survival and donors."""
