"""Where a server keeps its data, and how commands on its machine find its token."""

import os
from pathlib import Path
from urllib.parse import urlsplit

DEFAULT_URL = "http://127.0.0.1:8000"
DATABASE = "nmservice.db"
TOKEN = "token"


def default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "nmservice"


def signpost(port: int) -> Path:
    """A link to the token file of this user's server on `port`, while that server runs."""
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return state / "nmservice" / f"token-{port}"


def local_token(url: str) -> str | None:
    """The token of a server on this machine. It is never offered to another host."""
    parts = urlsplit(url)
    if parts.hostname not in ("127.0.0.1", "localhost", "::1"):
        return None
    data_dir = Path(os.environ.get("NMSERVICE_DATA_DIR") or default_data_dir())
    for path in signpost(parts.port or 80), data_dir / TOKEN:
        try:
            return path.read_text().strip()
        except OSError:
            continue
    return None
