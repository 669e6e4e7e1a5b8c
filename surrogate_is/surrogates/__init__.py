"""Cheap stand-ins for the simulator, and the choice among them."""
