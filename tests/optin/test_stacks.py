"""The program on other clusters' software: each stack comes from conda-forge and gets a build.

Both are kept in build/stacks, or in the folder $NOWAG_STACKS.
"""

import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import runs
import slurm_cluster
import synthetic
from conftest import ROOT, Program
from stores import contents

# The compiler, and the packages.
STACKS = {
    "openmpi5": ("clang", ["openmpi=5", "hdf5=1.14*=nompi*", "blis>=1"]),
    "mpich": ("gcc", ["mpich", "hdf5>=2=nompi*", "blis>=2"]),
}
RECIPES = ["vq", "refined-vq", "refined-2:4"]


class Stack(Program):
    def __init__(self, folder):
        super().__init__(folder / "build" / "nowag")
        self.name, self.prefix = folder.name, folder / "prefix"

    def command(self, *args, ranks=1):
        launcher = [str(self.prefix / "bin" / "mpirun"), "--bind-to", "none", "-n", str(ranks)]
        return [*(launcher if ranks > 1 else []), str(self.path), *map(str, args)]

    def environment(self, env=None):
        return super().environment({"OMPI_MCA_btl": "self,sm", "UCX_TLS": "self,sm"} | (env or {}))


def build(folder, compiler, packages):
    prefix = folder / "prefix"
    if not (prefix / "bin" / "mpirun").exists():
        create = ["micromamba", "create", "--yes", "--quiet", "--override-channels", "--channel=conda-forge"]
        subprocess.run([*create, "--prefix", prefix, *packages], check=True)
    if not (folder / "build" / "build.ninja").exists():
        roots = [f"-Dmpicc={prefix}/bin/mpicc", f"-Dblis_root={prefix}", f"-Dhdf5_root={prefix}"]
        options = ["-Dtests=disabled", "-Donednn=disabled", "-Dwerror=true", *roots]
        environment = os.environ | {"CC": compiler}
        subprocess.run(["meson", "setup", folder / "build", ROOT, *options], env=environment, check=True)
    subprocess.run(["ninja", "-C", folder / "build", "nowag"], check=True)


@pytest.fixture(scope="module", params=STACKS)
def stack(request):
    compiler, packages = STACKS[request.param]
    if not (shutil.which("micromamba") and shutil.which(compiler)):
        pytest.skip(f"needs micromamba and {compiler}")
    folder = Path(os.environ.get("NOWAG_STACKS", ROOT / "build" / "stacks")).resolve() / request.param
    build(folder, compiler, packages)
    return Stack(folder)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("wide"), runs.WIDE_LLAMA)


@pytest.fixture(scope="module")
def calibration(text):
    return ["--calib", text, *runs.WINDOWS]


@pytest.fixture(scope="module")
def stores(stack, model, calibration, tmp_path_factory):
    """Each recipe's store from one rank of two threads."""
    folder = tmp_path_factory.mktemp(stack.name)
    for recipe in RECIPES:
        stack("compress", model, folder / recipe, *calibration, *runs.RECIPES[recipe], "--threads=2")
    return folder


def test_it_loads_the_stacks_libraries(stack):
    loaded = subprocess.run(["ldd", stack.path], capture_output=True, text=True, check=True).stdout
    for library in ("mpi", "hdf5", "blis"):
        assert re.search(rf"lib{library}\.so\S* => {re.escape(str(stack.prefix))}/", loaded), loaded
    assert ("libomp" in loaded) == (STACKS[stack.name][0] == "clang")


@pytest.mark.parametrize(("tier", "kernels"), [("avx2", "haswell"), ("avx512", "skx")])
def test_blis_is_on_its_fast_path(nowag, stack, model, text, tier, kernels):
    env = {"NOWAG_KERNELS": tier}
    log = stack("eval", model, "--text", text, "--windows=1", env=env).stderr
    if f"{tier} kernels" not in log:
        pytest.skip(f"needs a CPU with {tier}")
    # The line names BLIS only where its micro-kernel is driven directly.
    assert re.search(rf"BLIS [1-9]\S* \({kernels}\)", log), log
    expected = runs.perplexity(nowag, model, text, env={"NOWAG_KERNELS": "reference"})
    assert runs.perplexity(stack, model, text, env=env) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("recipe", RECIPES)
def test_three_ranks_give_the_bytes_of_one(stack, stores, model, calibration, tmp_path, recipe):
    result = stack.json("compress", model, tmp_path / "store", *calibration, *runs.RECIPES[recipe], ranks=3)
    assert result["ranks"] == 3
    assert contents(tmp_path / "store") == contents(stores / recipe)


def test_tuning_and_scores_are_those_of_one_rank(stack, stores, model, calibration, text, tmp_path):
    for ranks in (1, 3):
        options = ["--dense", model, *calibration, "--epochs=2"]
        stack("finetune", stores / "vq", tmp_path / str(ranks), *options, ranks=ranks)
    assert contents(tmp_path / "3") == contents(tmp_path / "1") != contents(stores / "vq")
    assert runs.perplexity(stack, tmp_path / "1", text, ranks=3) == runs.perplexity(
        stack, tmp_path / "1", text
    )


def test_a_stopped_job_resumes_on_other_ranks(stack, stores, model, calibration, tmp_path, fault):
    store = tmp_path / "store"
    arguments = ["compress", model, store, *calibration, *runs.RECIPES["refined-vq"]]
    killing = fault("published", 3, store / "nowag.checkpoint")
    stack(*arguments, "--checkpoint-every=0", env=killing, status=-signal.SIGKILL)
    stack(*arguments, "--time-limit=0.001", ranks=3, status=75)
    assert "resuming from the checkpoint" in stack(*arguments, ranks=3).stderr
    assert contents(store) == contents(stores / "refined-vq")


def test_each_build_opens_the_others_stores(nowag, stack, stores, model, calibration, text, tmp_path):
    nowag("compress", model, tmp_path / "store", *calibration, *runs.RECIPES["vq"])
    for reader, writer, store in ((nowag, stack, stores / "vq"), (stack, nowag, tmp_path / "store")):
        assert reader.json("info", store, "--verify")["complete"]
        expected = runs.perplexity(writer, store, text)
        assert runs.perplexity(reader, store, text) == pytest.approx(expected, rel=1e-4)


def test_the_batch_script_starts_it_under_srun(stack, stores, model, calibration, tmp_path):
    if not slurm_cluster.is_available():
        pytest.skip("needs root, slurm-wlm and munge")
    env = {"NOWAG": stack.path, "UCX_TLS": "self,sm,tcp", "UCX_NET_DEVICES": "lo"}
    slurm = slurm_cluster.Slurm(stack.environment(env))
    arguments = [ROOT / "slurm" / "multi-node.sbatch", model, tmp_path / "store", *calibration]
    try:
        slurm.start()
        protocol = {"SLURM_MPI_TYPE": "pmi2"} if stack.name == "mpich" else {}
        job = slurm.submit("--nodes=2", "--ntasks=3", *arguments, *runs.RECIPES["vq"], env=protocol)
        assert slurm.wait_until_ended(job)["ExitCode"] == "0:0", slurm.log(job)
        assert "2 hosts, 3 ranks" in slurm.log(job)
    finally:
        slurm.stop()
    assert contents(tmp_path / "store") == contents(stores / "vq")
