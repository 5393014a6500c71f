"""The two streams: answers on standard output, and everything else on standard error."""

from __future__ import annotations

import sys


def write(content: str | bytes) -> None:
    """Write UTF-8 whatever the locale, since that is what Driftline and Python read back."""
    remaining = memoryview(
        content.encode(errors="replace") if isinstance(content, str) else content
    )
    while remaining:
        remaining = remaining[sys.stdout.buffer.write(remaining) :]


def say(text: str) -> None:
    """Print to standard error, with nothing from a user's file that a terminal would act on."""
    print("".join(c if c.isprintable() or c == "\n" else "\ufffd" for c in text), file=sys.stderr)
