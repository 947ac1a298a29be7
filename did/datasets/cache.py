"""Fetch a data file once, and check it every time."""

from __future__ import annotations

import hashlib
import json
import os
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

from did.errors import DidError

_TIMEOUT_SECONDS = 30


def sources() -> dict[str, dict[str, str]]:
    """Return each data set's file name, address and checksum."""
    return dict(json.loads(Path(__file__).with_name("sources.json").read_text()))


def fetch(name: str) -> Path:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pooch loads tqdm, which warns in Jupyter without widgets
        import pooch

    source = sources()[name]
    folder = Path(os.environ.get("DID_DATA_HOME") or pooch.os_cache("did")).expanduser()
    path = folder / source["file"]
    if path.is_file():
        if _checksum(path) == source["sha256"]:
            return path
        raise DidError(
            f"{path} is not the published file: its checksum differs. Delete it, or replace it "
            f"with {source['url']}."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The file takes its name only once it is whole and checked.
        with TemporaryDirectory(dir=folder) as scratch:
            download = Path(scratch, path.name)
            pooch.get_logger().info("Downloading data from '%s' to file '%s'.", source["url"], path)
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(source["url"], str(download), None)
            if _checksum(download) == source["sha256"]:
                return download.replace(path)
        problem = "its checksum differs"
    except (OSError, ValueError) as error:
        problem = type(error).__name__
    raise DidError(
        f"Could not download {name} ({problem}). Save {source['url']} as {path.name} in "
        f"{folder}, or in a folder that the environment variable DID_DATA_HOME names."
    )


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
