"""CSV files, read in two steps: bytes to text, and text to cells."""
