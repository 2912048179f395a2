"""From bytes to lines, cells and numbers: the steps that all readers of tables share."""
