"""Aliases and unit conversions that every part shares."""

import math
import os
from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
PathLike = str | os.PathLike[str]

RAD_PER_MAS = math.pi / 180 / 3.6e6
