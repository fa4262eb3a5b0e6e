"""p4c's output on disk: the stock programs in p4src/compiled/, and the user's cache.

Each program is a folder of three files. Its manifest holds digests of the P4's tokens and of the
other two, so output that is stale, cut short or edited is never used.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import Final

from harmonia.codegen.p4c import Output
from harmonia.codegen.templates import PACKAGED

FORMAT: Final = 2
COMPILED: Final = "compiled"
"""In a folder of templates. It holds their output, in a folder for each dirty set."""
STOCK: Final = PACKAGED / COMPILED
MAX_CACHED: Final = 64

CONFIG: Final = "harmonia.json"
P4INFO: Final = "p4info.txtpb"
_MANIFEST: Final = "manifest.json"
_TOKEN: Final = re.compile(
    r"""
      //(?:\\\n|[^\n])* | /\*.*?\*/
    | ( \#(?:\\\n|/\*.*?\*/|[^\n])*  # To the preprocessor, spaces and line ends matter.
      | "(?:\\.|[^"\\])*" | \w+
      | &&& | \|[-+]\|=? | \.\.\.? | \+\+ | && | \|\| | /\* | (?:<<|>>|[-+*/%&|^<>=!])=? | \S
      )
    """,
    re.VERBOSE | re.DOTALL,
)


def tokens(p4: str) -> str:
    """A program with no comments, and one token on each line."""
    return "\n".join(filter(None, _TOKEN.findall(p4)))


def load(folder: Path, p4: str) -> Output | None:
    """The output in a folder, if it is whole and was compiled from this text."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        output = Output(
            config=(folder / CONFIG).read_text(encoding="utf-8"),
            p4info=(folder / P4INFO).read_text(encoding="utf-8"),
            version=manifest["p4c"],
            warnings=manifest["warnings"],
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return output if manifest == _manifest(p4, output) else None


def save(folder: Path, p4: str, output: Output) -> None:
    """Write what `load` reads."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / CONFIG).write_text(output.config, encoding="utf-8")
    (folder / P4INFO).write_text(output.p4info, encoding="utf-8")
    (folder / _MANIFEST).write_text(json.dumps(_manifest(p4, output), indent=2) + "\n")


def cache_folder(p4: str) -> Path:
    """Where the cache keeps the output for this text."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "harmonia", "p4c", _digest(tokens(p4)))


def remember(p4: str, output: Output) -> None:
    """Add to the cache and drop its oldest entries. A cache that cannot be written is no error."""
    folder = cache_folder(p4)
    with contextlib.suppress(OSError):
        save(folder, p4, output)
        entries = sorted(folder.parent.iterdir(), key=lambda entry: entry.stat().st_mtime_ns)
        for entry in entries[:-MAX_CACHED]:
            shutil.rmtree(entry)


def _manifest(p4: str, output: Output) -> dict[str, object]:
    texts = {"p4": tokens(p4), CONFIG: output.config, P4INFO: output.p4info}
    return {
        "format": FORMAT,
        "p4c": output.version,
        "warnings": output.warnings,
        "sha256": {name: _digest(text) for name, text in texts.items()},
    }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
