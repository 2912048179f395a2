"""A result measured on samples: the fitted ones, subsets of them, or another cohort."""
