"""What each switch should hold, and the P4Runtime client that puts it there."""
