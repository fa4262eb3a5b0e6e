"""Harmonia: linearizable reads from every replica, by conflict detection in a P4 switch."""

__version__ = "0.3.0"
