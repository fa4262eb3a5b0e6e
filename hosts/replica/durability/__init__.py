"""What a replica keeps on its disk.

Invariant: nothing leaves a replica before the state that it rests on is synced. No other room uses
this one, which hears of the log's changes as an `apply.interface.Archive`.
"""
