"""What every method shares: the driver that runs a plan, and rounds as a weighted sample."""
