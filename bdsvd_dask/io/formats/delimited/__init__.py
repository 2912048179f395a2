"""Formats of delimited text, or of the cells of a workbook."""
