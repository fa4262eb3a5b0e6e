"""What arrives from clients, and the wording of replies.

Invariant: a request is checked before it enters the log or reaches the store, and the stamps of
tracked writes grow along the log. Other rooms use only `handler`.
"""
