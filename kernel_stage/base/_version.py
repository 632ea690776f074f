"""The version: the series, the commit's time in UTC, and its hash, as 0.2.20261220003838+g3789202.

It needs no tag and no history, so a shallow clone gives the same one, and a later commit sorts
later. The build runs this file on its own, so it imports only the standard library.
"""

import subprocess
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path

_SERIES = "0.2"
_ROOT = Path(__file__).resolve().parents[2]
_ARCHIVED = "$Format:%ct %H$"  # `git archive` fills it in, as .gitattributes asks


@cache
def version() -> str:
    """Of the code that runs. An editable install's metadata stay as they were at its install."""
    return _of_checkout() or metadata.version("kernel-stage")


def build_version() -> str:
    """For the package's metadata. A build from an sdist takes the sdist's, and does not ask."""
    archived = None if _ARCHIVED.startswith("$") else _of_commit(_ARCHIVED)
    return _of_checkout() or archived or f"{_SERIES}.0+unknown"


def _of_checkout() -> str | None:
    try:
        # The package may lie in another project's repository, whose commits say nothing of it.
        is_ours = b'\nname = "kernel-stage"' in (_ROOT / "pyproject.toml").read_bytes()
        if not (is_ours and (_ROOT / ".git").exists()):
            return None
        commit = _git("log", "-1", "--no-show-signature", "--format=%ct %H")
        changes = _git("status", "--porcelain", "--untracked-files=no")
    except (OSError, subprocess.CalledProcessError):
        return None
    return _of_commit(commit) + ".dirty" * bool(changes)


def _of_commit(time_and_hash: str) -> str:
    seconds, name = time_and_hash.split()
    return f"{_SERIES}.{datetime.fromtimestamp(int(seconds), UTC):%Y%m%d%H%M%S}+g{name[:7]}"


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(_ROOT), *arguments]
    return subprocess.check_output(command, stderr=subprocess.DEVNULL).decode(errors="replace")
