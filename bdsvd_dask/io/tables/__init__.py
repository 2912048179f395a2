"""What the columns and rows of a table mean, whether it is text, a workbook or Parquet."""
