"""What a replica keeps on its disk."""
