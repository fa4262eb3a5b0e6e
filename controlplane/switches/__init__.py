"""What each switch should hold, and the P4Runtime connection that puts it there.

Invariant: a plan is written only over the connection that it was made for, and only while this
controller leads. Nothing here decides who serves a group.
"""
