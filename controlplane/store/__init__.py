"""What the controller remembers across a restart, in a file or in etcd.

Invariant: one controller at a time can save, and a save that has returned survives a power cut.
The controller acts on no state before it is saved.
"""
