"""NumPy's and MATLAB's files, whose arrays are listed before any is unpacked."""
