"""Each way of installing gives a binary that runs the demo away from the checkout."""

import shutil
import subprocess
from pathlib import Path

import pytest

from support.processes import ASYND, ROOT, Server, until

pytestmark = pytest.mark.timeout(1800)


def assert_runs_the_demo(binary, folder):
    with Server(binary, "demo", "--http-port", 0, cwd=folder) as demo, demo.client() as client:
        until(lambda: client.get("D1-J3-F0:Var16in") == 2)
        assert "<title>asynd" in demo.fetch("/") and demo.terminate() == 0


def install(folder, *source):
    # The unoptimised build shares what `cargo test` has compiled.
    flags = ["--debug", "--locked", "--quiet", "--root", folder, "--target-dir", Path(ASYND).parents[1]]
    subprocess.run(["cargo", "install", *flags, *source], cwd=ROOT, check=True)
    return folder / "bin/asynd"


def test_cargo_installs_from_a_path(tmp_path):
    assert_runs_the_demo(install(tmp_path, "--path", "crates/asynd"), tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_cargo_installs_from_git(tmp_path):
    assert_runs_the_demo(install(tmp_path, "--git", ROOT.as_uri(), "asynd"), tmp_path)


@pytest.mark.skipif(not shutil.which("dpkg-deb"), reason="needs dpkg")
def test_the_debian_package_has_unit_manual_and_completions(tmp_path):
    package = subprocess.check_output([ROOT / "packaging/build-deb"], text=True).strip()
    subprocess.run(["dpkg-deb", "--extract", package, tmp_path], check=True)
    for path in (
        "lib/systemd/system/asynd.service",
        "usr/share/man/man1/asynd.1.gz",
        "usr/share/bash-completion/completions/asynd",
    ):
        assert (tmp_path / path).stat().st_size > 500
    subprocess.run([tmp_path / "usr/bin/asynd", "check", tmp_path / "etc/asynd/asynd.toml"], check=True)
    assert_runs_the_demo(tmp_path / "usr/bin/asynd", tmp_path)
