"""Small applications that check what they see, for the simulator and for chaos."""
