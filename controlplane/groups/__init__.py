"""The controller's decisions for each group: who serves it, and through which switch.

Invariant: every view and configuration holds all that earlier ones committed, and an epoch stands
in one switch for one boot of it. Nothing here does I/O: reports and the time go in, and a group's
next state comes out.
"""
