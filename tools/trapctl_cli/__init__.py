"""The `trapctl` command."""
