"""Fixtures of the system tests, which run the built program as a user would."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import faults
import gguf_files
import pytest
import synthetic

ROOT = Path(__file__).resolve().parents[2]

# Open MPI 4 and 5 spell oversubscription differently.
MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # other tests want the cores too
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
}
# Open MPI leaks, so a sanitized build looks for leaks only when it runs alone.
MPIRUN = ["mpirun", "--bind-to", "none", "-x", "LSAN_OPTIONS=detect_leaks=0"]


def pytest_configure(config):
    """Launchers that start and end side by side race for the folder that Open MPI keeps in $TMPDIR."""
    if hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="nw", ignore_cleanup_errors=True)
        os.chmod(folder.name, 0o1777)
        os.environ["TMPDIR"] = folder.name
        config.add_cleanup(folder.cleanup)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Workers take whole files in this order, so those that wait long go first."""
    waiting = ("test_slurm.py", "test_hosts.py", "test_scaling.py", "test_slurm_habits.py")
    items.sort(key=lambda item: item.path.name not in waiting)


class Program:
    """Runs nowag. `command` and `environment` serve tests that start the process themselves."""

    def __init__(self, path):
        self.path = Path(path).resolve()

    def command(self, *args, ranks=1):
        launcher = [*MPIRUN, "-n", str(ranks)] if ranks > 1 else []
        return [*launcher, str(self.path), *map(str, args)]

    def environment(self, env=None):
        return {**os.environ, **MPI_ENVIRONMENT, **{key: str(value) for key, value in (env or {}).items()}}

    def __call__(self, *args, ranks=1, env=None, status=0, timeout=900, **options):
        """Asserts the exit status, unless `status` is None. Other options go to subprocess.run."""
        process = subprocess.run(
            self.command(*args, ranks=ranks),
            env=self.environment(env),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="backslashreplace",
            timeout=timeout,
            check=False,
            **options,
        )
        assert status in (None, process.returncode), f"exit status {process.returncode}:\n{process.stderr}"
        return process

    def json(self, *args, **options):
        return json.loads(self(*args, "--json", **options).stdout)


@pytest.fixture(scope="session")
def nowag():
    return Program(os.environ.get("NOWAG", ROOT / "build" / "nowag"))


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the reference data in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def gpt2():
    script = ROOT / "jobs" / "get-gpt2"
    download = subprocess.run(["flock", script, script], capture_output=True, text=True, check=False)
    if download.returncode != 0:
        pytest.skip(f"cannot download GPT-2: {download.stderr}")
    return Path(download.stdout.strip())


@pytest.fixture(scope="session")
def llama_cpp():
    programs = gguf_files.LlamaCpp.find()
    if not programs:
        pytest.skip("needs llama.cpp, on the PATH or in $NOWAG_LLAMA_CPP")
    return programs


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """Shared by all tests: copy it before changing it."""
    return synthetic.write_model(tmp_path_factory.mktemp("tiny"), synthetic.TINY_LLAMA)


@pytest.fixture(scope="session")
def text(tmp_path_factory):
    return synthetic.write_text(tmp_path_factory.mktemp("text") / "text.txt")


@pytest.fixture(scope="session")
def fault(tmp_path_factory):
    """Gives the environment in which support/fault_shim.c injects a fault."""
    return faults.build_shim(tmp_path_factory.mktemp("shim"))
