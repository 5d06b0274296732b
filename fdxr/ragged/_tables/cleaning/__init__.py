"""One cleaning for every table: from cells to numbers, dates and labels."""
