"""The one error that bad input raises, and the warnings that a product carries."""

from dataclasses import dataclass


class KernelPhaseError(ValueError):
    """Input that cannot be analysed. The message names the file, the cause and what to do."""


@dataclass(frozen=True)
class Notice:
    """A warning stored in the product. Codes are stable, and docs/warnings.md lists them."""

    code: str
    message: str
