"""What follows from a comparison's episodes: scores, tables and notes, in every format."""
