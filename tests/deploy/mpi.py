"""What the tests of MPI share."""

from nmservice.spec.jobfile import load
from tests.deploy.slurm import program
from tests.manual import ROOT

AS_IN_TESTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_pml": "ob1",  # which spares the search for fast networks
    "OMPI_MCA_btl": "self,vader,tcp",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}
"""For Open MPI as root, with only loopback, and on few cores."""


def example(**changes):
    """The job in examples/mpi, for Open MPI whatever the machine's `mpirun` is."""
    job = load(ROOT / "examples/mpi/job.yaml")
    job["objective"]["run"][0] = program("mpirun.openmpi", "openmpi-bin")
    return job | changes


def one_run(run, **evaluation):
    """A job that runs this command once."""
    objective = {"type": "command", "run": run}
    evaluation = {"retries": 0, "timeout": 60, "lookahead": False, **evaluation}
    stop = {"max_evaluations": 1}
    return {"x0": [0], "objective": objective, "stop": stop, "evaluation": evaluation}
