"""What a client adds to an SPOP or a scan that comes alone, so that it needs no index."""

from typing import Final

AMONG: Final = b"\0among"
"""`SPOP key count AMONG candidate...` pops the first `count` candidates that are still members."""
TOO_FEW: Final = b":0\r\n"
"""Its reply if there are not so many. It has then popped none."""
ALONE: Final = b"@"
"""Before a scan's cursor: each page takes the normal path, and so comes to the same replica."""
