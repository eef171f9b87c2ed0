"""`trapctl keys`: a CURVE key pair for a controller or a client."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import JsonOption
from trapctl_cli.output import print_facts, print_json


def command(
    name: Annotated[Path, typer.Argument(help="Writes NAME.key and NAME.key_secret.")],
    as_json: JsonOption = False,
) -> None:
    """Make a key pair, for a controller that other computers can reach or for its client."""
    from trapctl_drivers.remote.keys import create_keys

    public, secret = create_keys(name)
    if as_json:
        print_json({"public": str(public), "secret": str(secret)})
    else:
        print_facts({"public, for the other side": public, "secret, to keep here": secret})
