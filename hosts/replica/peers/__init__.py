"""Leases and state transfer."""
