"""Dry-runs over a grid of values of any keys of a program or a setup."""
