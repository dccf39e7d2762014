"""The deployment files, checked by each format's own linter or schema."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from nmservice import __version__
from tests.deploy.files import DEPLOY, ROOT, documents, ray_groups
from tests.servers import lacking

BIN = Path(sys.executable).parent


def check(*command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize(
    "line",
    [
        "hadolint Dockerfile",
        "shellcheck deploy/slurm.sh .ci/run .ci/with-slurm",
        "check-jsonschema --builtin-schema vendor.compose-spec deploy/compose.yaml",
    ],
    ids=lambda line: line.split()[0],
)
def test_the_linter_finds_nothing(line):
    program, *arguments = line.split()
    check(BIN / program, *arguments)


def test_kubernetes_accepts_the_server_and_rays_pods(tmp_path):
    # The RayCluster's own schema comes with KubeRay, so only the pods in it can be checked.
    files = [DEPLOY / "kubernetes/server.yaml"]
    for number, group in enumerate(ray_groups()):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}, **group["template"]}
        files.append(tmp_path / f"{number}.yaml")
        files[-1].write_text(json.dumps(pod))
    said = check(BIN / "kubernetes-validate", "--strict", *files)
    assert said.count("passed for resource") == 4, said


def test_the_versions_are_those_of_the_image():
    (cluster,) = documents("kubernetes/ray.yaml")
    assert f"ray=={cluster['spec']['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()
    assert documents("kubernetes/kustomization.yaml")[0]["images"][0]["newTag"] == __version__


def test_systemd_accepts_the_unit(tmp_path):
    if not shutil.which("systemd-analyze"):
        lacking("systemd")
    text = (DEPLOY / "nmservice.service").read_text()
    (tmp_path / "nmservice.service").write_text(text.replace("/opt/nmservice/bin", str(BIN)))
    assert "nmservice" not in check("systemd-analyze", "verify", tmp_path / "nmservice.service")
