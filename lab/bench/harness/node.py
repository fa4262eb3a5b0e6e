"""Packages for Node.js, which npm installs once into the user's cache."""

import hashlib
import json
import os
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Final

from harmonia.errors import HarmoniaError
from harmonia.topologies.machine import which

_FLAGS: Final = ("--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts")


def folder_with(packages: Mapping[str, str]) -> Path:
    """A folder in which a module finds these packages, given with their versions."""
    manifest = json.dumps({"private": True, "dependencies": packages}, sort_keys=True).encode()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "harmonia" / f"node-{hashlib.sha256(manifest).hexdigest()[:12]}"
    if not (folder / "installed").exists():
        if (npm := which("npm")) is None:
            raise HarmoniaError("npm is not on PATH")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "package.json").write_bytes(manifest)
        result = subprocess.run(
            [npm, "install", *_FLAGS], cwd=folder, capture_output=True, text=True
        )
        if result.returncode:
            raise HarmoniaError(f"npm install failed in {folder}: {result.stderr[-300:].strip()}")
        (folder / "installed").touch()
    return folder
