"""Each way of going once through the data."""
