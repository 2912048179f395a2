"""What may be done to a matrix once it is open: missing values, selection and transforms."""
