"""The compiled slot."""
