"""CURVE keys, in the certificate files that ZeroMQ's own libraries read and write."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import zmq

from trapctl import InputError
from trapctl.files.atomic import atomic_path, write_text
from trapctl.files.text import read_text

PUBLIC_SUFFIX = ".key"
SECRET_SUFFIX = ".key_secret"
_MAX_KEY_FILE_BYTES = 2**16
_Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


@dataclass(frozen=True)
class KeyPair:
    """A public CURVE key and its secret key, both in ZeroMQ's Z85 encoding."""

    public: bytes
    secret: bytes = field(repr=False)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        secret = _read_key(Path(path), "secret", SECRET_SUFFIX)
        return cls(zmq.curve_public(secret), secret)


def load_public_key(path: str | Path) -> bytes:
    return _read_key(Path(path), "public", PUBLIC_SUFFIX)


def load_allow_list(paths: Iterable[str | Path]) -> frozenset[bytes]:
    """The public keys in these files, and in the `.key` files of these folders."""
    files: list[Path] = []
    for path in map(Path, paths):
        found = sorted(path.glob(f"[!.]*{PUBLIC_SUFFIX}")) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: the folder has no {PUBLIC_SUFFIX} file of a client.")
        files += found
    return frozenset(map(load_public_key, files))


def create_keys(name: str | Path) -> tuple[Path, Path]:
    """Write a new CURVE key pair, as `trapctl keys` does. No file is replaced.

    Args:
        name: The files are NAME.key and NAME.key_secret.

    Returns:
        The paths of the public and of the secret key.
    """
    _require_curve()
    name = Path(name)
    stem = str(name).removesuffix(SECRET_SUFFIX).removesuffix(PUBLIC_SUFFIX)
    public_path, secret_path = Path(stem + PUBLIC_SUFFIX), Path(stem + SECRET_SUFFIX)
    if name.is_dir():
        raise InputError(f"{name}: this is a folder. Give a name in it, such as {name / 'lab'}.")
    for path in (public_path, secret_path):
        if path.exists():
            raise InputError(f"{path}: the file exists. Choose another name, or delete it first.")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'metadata\ncurve\n    public-key = "{public}"\n'
    with atomic_path(secret_path) as scratch:
        scratch.touch(mode=0o600)
        scratch.write_text(
            f"# A secret CURVE key. Keep it on this computer.\n{shared}"
            f'    secret-key = "{secret}"\n',
            encoding="utf-8",
        )
        write_text(public_path, f"# A public CURVE key. Give it to the other side.\n{shared}")
    return public_path, secret_path


def _read_key(path: Path, kind: str, suffix: str) -> bytes:
    _require_curve()
    text = read_text(path, _MAX_KEY_FILE_BYTES)
    match = re.search(rf"^\s*{kind}-key\s*=\s*[\"']?({_Z85_KEY})[\"']?\s*$", text, re.MULTILINE)
    if not match:
        raise InputError(
            f"{path}: there is no {kind} key in it. Give a {suffix} file from `trapctl keys`."
        )
    key = match[1].encode()
    try:
        zmq.curve_public(key)  # fails unless the text decodes to 32 bytes
    except zmq.ZMQError:
        raise InputError(f"{path}: the {kind} key is damaged. Copy the file again.") from None
    return key


def _require_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("this pyzmq was built without CURVE. Install its wheel from PyPI.")
