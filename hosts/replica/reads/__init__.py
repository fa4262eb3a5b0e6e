"""The guard, and the reads that wait.

Invariant: a reply shows every write that completed before its read began, and none that may still
be undone. Other rooms use only `guard` and `reader`.
"""
