"""What a replica keeps on its disk. `durability.Durability` is what a step uses.

Invariant: nothing that a replica has said can be taken back by a restart. No other room uses
this one, which hears of the log's changes as an `apply.interface.Archive`.

- `journal` writes the log and the hard state, and `output` holds back what rests on a write.
- `checkpointer` bounds the log, and `restart` reads all of it back.
- `tracker` times the entries, and names one that ends its replica.
"""
