"""What arrives from clients, and the wording of replies. Other rooms use only `handler`.

Invariant: a request reaches the log or the store only if it is understood, and only if the switch
has seen every key that it touches. The stamps of tracked writes grow along the log.
"""
