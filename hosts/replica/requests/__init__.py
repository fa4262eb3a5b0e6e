"""What arrives from clients, and the wording of replies."""
