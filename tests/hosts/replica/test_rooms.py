"""import-linter holds who may import whom. This holds how far a reader must follow them."""

import functools
import re
from pathlib import Path

import harmonia.hosts.replica

ROOT = Path(harmonia.hosts.replica.__file__).parent


@functools.cache
def longest_chain(module):
    source = (ROOT / module.replace(".", "/")).with_suffix(".py").read_text()
    imports = re.findall(
        r"^from harmonia\.hosts\.replica\.([\w.]+) import \(?\s*(\w+)", source, re.M
    )
    modules = [f"{m}.{name}" if (ROOT / m).is_dir() else m for m, name in imports]
    return [module, *max(map(longest_chain, modules), key=len, default=[])]


def test_no_chain_of_imports_below_the_wiring_is_more_than_six_deep():
    chain = longest_chain("parts")
    assert len(chain) - 1 <= 6, " > ".join(chain)
