"""The slot in plain NumPy."""
