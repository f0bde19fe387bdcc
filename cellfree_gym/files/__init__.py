"""Reads and writes layouts, and checks their units. No reader runs code from a file."""
