"""The compiled part of the set search."""
