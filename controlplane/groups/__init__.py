"""The controller's decisions for each group: who serves it, and through which switch."""
