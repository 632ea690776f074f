"""Aliases and unit conversions that every part shares."""

import math
from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]

RAD_PER_MAS = math.pi / 180 / 3.6e6
