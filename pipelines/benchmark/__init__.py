"""Precision, speed and memory, measured on problems whose answers are known."""
