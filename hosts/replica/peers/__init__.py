"""Leases and state transfer.

Invariant: while a replica holds a lease, no later term commits without it, and a transfer never
shortens a log. Other rooms use only `standing`.
"""
