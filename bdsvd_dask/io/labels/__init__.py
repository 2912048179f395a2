"""What the names of rows, columns and samples say about a table."""
