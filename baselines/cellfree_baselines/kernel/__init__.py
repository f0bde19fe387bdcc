"""The compiled part of PFS and HFS."""
