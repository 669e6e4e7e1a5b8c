"""The law of a simulator's inputs, as a map from independent standard normals."""

from surrogate_is.inputs.joint import Inputs
from surrogate_is.inputs.stated import marginal

__all__ = ["Inputs", "marginal"]
