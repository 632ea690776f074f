"""Synthetic observations of a target and its calibrators. docs/simulation.md is the guide."""

from kernel_stage.simulation._files import SimulatedExposure
from kernel_stage.simulation._scene import Companion, Scene
from kernel_stage.simulation._simulate import Simulation, simulate

__all__ = ["Companion", "Scene", "SimulatedExposure", "Simulation", "simulate"]
