"""Runs a model or a function as it was trained, behind the same wrappers."""
