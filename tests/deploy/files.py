from configparser import ConfigParser

from ruamel.yaml import YAML

from tests.manual import ROOT

DEPLOY = ROOT / "deploy"


def documents(name):
    return list(YAML(typ="safe").load_all(DEPLOY / name))


def ray_groups():
    """The head's group and the workers' group of the RayCluster."""
    (cluster,) = documents("kubernetes/ray.yaml")
    return cluster["spec"]["headGroupSpec"], *cluster["spec"]["workerGroupSpecs"]


def unit():
    parser = ConfigParser()
    parser.read(DEPLOY / "nmservice.service")
    return parser["Service"]
