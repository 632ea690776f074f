"""The version names the commit, however the source arrives."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kernel_stage
from kernel_stage._cli import main
from tests.support import ROOT, analysed, simulated

MODULE = "kernel_stage/base/_version.py"

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="git is absent")


def git(folder, *arguments, date="2027-01-02T04:04:05+01:00"):
    env = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1", "GIT_COMMITTER_DATE": date}
    command = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=", *arguments]
    return subprocess.check_output(command, env=env, text=True).strip()


def asked(folder, function="build_version"):
    return runpy.run_path(f"{folder}/{MODULE}")[function]()


@pytest.fixture
def expected():
    """The version of `origin`, a repository of two commits with what a build needs."""
    Path("origin", MODULE).parent.mkdir(parents=True)
    for name in (MODULE, "pyproject.toml", "README.md", ".gitattributes"):
        shutil.copy(ROOT / name, Path("origin", name))
    git("origin", "init", "-q")
    git("origin", "add", ".")
    git("origin", "commit", "-qm", "First", date="2026-01-01T00:00:00Z")
    git("origin", "commit", "-qm", "Second", "--allow-empty")
    return f"0.2.20270102030405+g{git('origin', 'rev-parse', 'HEAD')[:7]}"


def test_a_shallow_clone_and_an_archive_give_the_same(expected):
    git(".", "clone", "-q", "--depth=1", Path("origin").resolve().as_uri(), "shallow")
    git("origin", "archive", "-o", "../archive.zip", "HEAD")
    shutil.unpack_archive("archive.zip", "archive")
    assert [asked(folder) for folder in ("origin", "shallow", "archive")] == [expected] * 3


def test_a_wheel_from_an_sdist_keeps_it(expected):
    build = [sys.executable, "-m", "hatchling", "build", "-d", Path("dist").resolve(), "-t"]
    subprocess.run([*build, "sdist"], cwd="origin", check=True)
    subprocess.run(["tar", "xf", f"dist/kernel_stage-{expected}.tar.gz"], check=True)
    subprocess.run([*build, "wheel"], cwd=f"kernel_stage-{expected}", check=True)
    assert Path(f"dist/kernel_stage-{expected}-py3-none-any.whl").exists()


def test_a_checkout_follows_its_changes(expected):
    assert asked("origin", "version") == expected
    Path("origin/README.md").write_text("Changed")
    assert asked("origin", "version") == f"{expected}.dirty"


def test_another_projects_commit_is_not_taken_for_ours(expected):
    shutil.copytree("origin", "origin/copy", ignore=shutil.ignore_patterns(".git"))
    Path("origin/pyproject.toml").write_text('[project]\nname = "theirs"\n')
    assert asked("origin") == asked("origin/copy") == "0.2.0+unknown"


def test_the_product_and_the_command_give_it(capsys):
    version = asked(ROOT, "version")
    assert analysed(simulated(), max_window=5).meta.software["kernel-stage"] == version
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.strip() == kernel_stage.__version__ == version
