"""Installed from a wheel or a git URL, away from the checkout, fadelink runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness import ROOT, summary

UV = shutil.which("uv", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def call(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.skipif(not UV or not (ROOT / ".git").exists(), reason="needs uv and a git checkout")
def test_a_wheel_and_a_git_url_install_the_same_working_package(tmp_path):
    call("git", "clone", "--quiet", ROOT, tmp_path / "clone")
    call(UV, "build", "--quiet", "--wheel", "--python", sys.executable, cwd=tmp_path / "clone")
    (wheel,) = tmp_path.glob("clone/dist/*.whl")
    files = []
    for name, source in (("a", wheel), ("b", f"git+file://{tmp_path}/clone")):
        target = tmp_path / name
        call(
            UV,
            "pip",
            "install",
            "--python",
            sys.executable,
            "--no-deps",
            "--target",
            target,
            source,
        )
        files.append({path.relative_to(target) for path in target.glob("fadelink/**/*")})
    assert files[0] == files[1]
    for own in ("server.py", "common.py"):
        (tmp_path / own).write_text("raise SystemExit('imported the wrong module')")
    script = "import fadelink.cli.main as m; print(m.__file__); m.main()"
    arguments = "run", "--preset", "quick-start", "--set", "rounds=1", "--out", "out"
    variables = os.environ | {"PYTHONPATH": str(tmp_path / "a")}
    output = call(sys.executable, "-c", script, *arguments, cwd=tmp_path, env=variables)
    assert output.startswith(f"{tmp_path}/a/")
    assert summary(tmp_path / "out")["status"] == "completed"
