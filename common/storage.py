"""The cache folder's files, which survive racing processes and never give back damaged bytes."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """DRIFTLINE_CACHE_DIR, or else the user's cache folder."""
    chosen = os.environ.get("DRIFTLINE_CACHE_DIR")
    return Path(chosen) if chosen else platformdirs.user_cache_path("driftline")


def read_checked(path: Path, key: bytes) -> bytes | None:
    """What was stored under this key, or None if the file is missing or unsound."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(key, payload):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # pruning goes by last use
    return payload


def write_checked(path: Path, key: bytes, payload: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, draft = tempfile.mkstemp(dir=path.parent, prefix=f"{path.name}.")
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(key, payload) + payload)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _checksum(key: bytes, payload: bytes) -> bytes:
    """Covers the key too, so that a sound file under another's name is refused."""
    return hashlib.sha256(key + payload).digest()
