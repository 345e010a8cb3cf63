"""The project's own Dockerfile and docker-compose.yml, on a real engine."""

import json
import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness import ROOT, SAMPLE, metrics, summary, until

pytestmark = [pytest.mark.compose, pytest.mark.timeout(800)]
STAND_IN = "fadelink-stand-in-base"
OWNER = 4321


def call(*command, check=True, **options):
    ended = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert not (check and ended.returncode), ended.stdout[-4000:] + ended.stderr[-4000:]
    return ended


def works(*command):
    return shutil.which(command[0]) and call(*command, check=False).returncode == 0


class Project:
    def __init__(self, folder, tool, variables):
        self.folder, self.name = folder, f"fadelink{secrets.token_hex(4)}"
        self.command = [*tool, "-f", "docker-compose.yml", "-f", "isolated.yml"]
        self.variables = os.environ | variables | {"COMPOSE_PROJECT_NAME": self.name}
        (folder / "isolated.yml").write_text("networks: {default: {internal: true}}")

    def __call__(self, *arguments, check=True, **variables):
        return call(
            *self.command, *arguments, check=check, cwd=self.folder, env=self.variables | variables
        )

    def containers(self):
        label = f"label=com.docker.compose.project={self.name}"
        ids = call("docker", "ps", "-aq", "--filter", label).stdout.split()
        return json.loads(call("docker", "inspect", *ids).stdout)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Set BASE_IMAGE to test on that image; by default a stand-in is made, with PyPI's PyTorch."""
    if not works("docker", "info"):
        pytest.skip("no Docker engine answers")
    tools = [
        tool for tool in (["docker", "compose"], ["docker-compose"]) if works(*tool, "version")
    ]
    if not tools:
        pytest.skip("neither `docker compose` nor `docker-compose` is installed")
    variables = {}
    if "BASE_IMAGE" not in os.environ:
        if not works("docker", "image", "inspect", STAND_IN):
            if os.geteuid() or not shutil.which("debootstrap"):
                pytest.skip("a stand-in base image needs root and debootstrap; or set BASE_IMAGE")
            call("sh", Path(__file__).with_name("stand-in-base.sh"), STAND_IN)
        variables = {"BASE_IMAGE": STAND_IN, "TORCH_INDEX": "https://pypi.org/simple"}
    folder = tmp_path_factory.mktemp("compose") / "clone"
    call("git", "clone", "--quiet", ROOT, folder)
    project = Project(folder, tools[0], variables | {"COMPOSE_HTTP_TIMEOUT": "300"})
    project("build")
    yield project
    call("docker", "rmi", "--no-prune", f"{project.name}-role")


@pytest.fixture
def compose(built):
    yield built
    built("down", "--volumes")


def test_the_file_follows_the_compose_specification():
    check = sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec"
    assert call(*check, ROOT / "docker-compose.yml").stdout.startswith("ok")


def test_up_trains_the_same_model_and_leaves_it_to_any_user(compose):
    given = {"DEVICES": "8", "PRESET": "quick-start", "ARGS": "--set rounds=2"}
    output = compose("up", **given).stdout
    containers = compose.containers()
    assert [each["State"]["ExitCode"] for each in containers] == [0] * 7, output
    assert len({each["Image"] for each in containers}) == 1
    assert not any(each["HostConfig"]["PortBindings"] for each in containers)
    (folder,) = compose.folder.glob("runs/2*")
    assert [line["participants"] for line in metrics(folder)] == [8, 8]
    assert all(path.stat().st_uid for path in folder.rglob("*"))

    # The launcher, with the image's own library builds.
    run = "docker", "run", "--rm", "--network=none", "--entrypoint=sh", f"{compose.name}-role", "-c"
    script = "id -u; fadelink run --set devices=8 --set rounds=2 --out a; cat a/summary.json"
    launched = call(*run, script).stdout
    assert launched.startswith("1000\n")
    assert summary(folder)["model_sha256"] in launched
    user = {"user": OWNER, "group": OWNER, "extra_groups": []} if os.geteuid() == 0 else {}
    call("rm", "-r", folder.name, cwd=folder.parent, **user)


def test_stop_is_a_clean_interruption_of_a_run_with_a_config_and_data(compose, tmp_path):
    (data := tmp_path / "my data").mkdir()
    shutil.copy(SAMPLE, data / "own.npz")
    (compose.folder / "examples/own.toml").write_text(
        'rounds = 9999\ndevices = 2\ndata.name = "/data/own.npz"\n'
        'model.name = "batchnorm_net.py:make"'
    )
    if os.geteuid() == 0:
        os.chown(compose.folder / "runs", OWNER, OWNER)
    given = {"CONFIG": "examples/own.toml", "DATA": str(data), "CONTAINERS": "1"}
    compose("up", "-d", ARGS="--out runs/stopped", **given)
    until(lambda: metrics(compose.folder / "runs/stopped"), 200)
    compose("stop", **given)
    folder = compose.folder / "runs/stopped"
    assert summary(folder)["status"] == "interrupted"
    assert (folder / "model.safetensors").stat().st_uid == (compose.folder / "runs").stat().st_uid
    assert [each["State"]["ExitCode"] for each in compose.containers()] == [130] * 3


def test_a_bad_setting_ends_every_container(compose):
    assert "devices = 0" in compose("up", DEVICES="0", CONTAINERS="1").stdout
    assert not any(each["State"]["Running"] for each in compose.containers())
