"""A module for each command. Each imports the heavy packages only when it runs."""
