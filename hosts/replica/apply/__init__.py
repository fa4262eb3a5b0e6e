"""The replicated state, and the store's jobs.

Invariant: the same log gives the same state at every replica, and data is given up only for a
replacement that is in hand. Other rooms use only `interface` and `snapshot`.
"""
