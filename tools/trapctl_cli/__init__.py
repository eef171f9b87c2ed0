"""The `trapctl` command."""

from trapctl_cli.copying import write_examples

__all__ = ["write_examples"]
