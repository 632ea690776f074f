"""The error budget. A plugin's own term takes an `Observation` and returns `Effect`s."""

from kernel_stage.noise._effects import Effect, NoiseTerm, Observation

__all__ = ["Effect", "NoiseTerm", "Observation"]
