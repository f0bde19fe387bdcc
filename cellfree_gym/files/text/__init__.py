"""CSV files: of positions, of one link a row, or of a matrix."""
