"""Figures for papers. Importing this package loads matplotlib."""
