"""What may be done to a matrix once it is open: selection and transforms."""
