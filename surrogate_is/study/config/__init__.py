"""The study file: its TOML, and each section as the Python object that it stands for."""
