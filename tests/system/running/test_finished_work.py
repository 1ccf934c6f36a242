"""Nothing that a job has finished is lost to a failed read, to another job, or to bad advice."""

import itertools
import os
import shutil
import signal
import subprocess
import time

import faults
import pytest
import runs
import stores
import synthetic

PRUNE = ["--method=prune", "--samples=3", "--seq-len=64", "--threads=1"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return synthetic.write_model(
        tmp_path_factory.mktemp("model"), synthetic.TINY_LLAMA | {"num_hidden_layers": 2}
    )


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return synthetic.write_text(tmp_path_factory.mktemp("text") / "text.txt", words=500)


@pytest.fixture
def work(tmp_path):
    (tmp_path / "work").mkdir()
    return tmp_path / "work"


def tree(folder):
    """A record's runs differ in their times, so only its presence counts."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path: b"" if path.name == stores.RECORD else path.read_bytes() for path in files}


def fail_each_read(nowag, fault, work, arguments, finished, status=0, step=1):
    """Runs a command on `work` as it is now, once for each look at its files, and fails that look. The files
    that match `finished` must never be replaced, and a run that ends well must end as an undisturbed one."""
    start, fired = shutil.copytree(work, work.with_name("start")), work.with_name("fired")
    undisturbed = nowag(*arguments, status=status)
    expected = tree(work)
    for look in itertools.count(1, step):
        shutil.rmtree(work)
        shutil.copytree(start, work, copy_function=os.link)  # so that no new file can get an old inode
        fired.write_bytes(b"")
        before = tree(work)
        inodes = {path: path.stat().st_ino for path in work.glob(finished)}
        assert inodes
        process = nowag(*arguments, env=fault("unreadable", look, work) | {"FAULT_WHILE": fired}, status=None)
        if not fired.read_bytes():
            return look
        context = look, process.stderr
        assert inodes == {path: path.stat().st_ino for path in inodes}, context
        assert not any(word in process.stderr for word in ("damaged", "redone", "left out", "edited")), (
            context
        )
        after = {path: data for path, data in tree(work).items() if path.name != "nowag.lock"}
        if process.returncode == status:
            assert after == expected, context
            assert ("resuming" in process.stderr) == ("resuming" in undisturbed.stderr), context
        else:
            assert process.returncode == 1 and "Input/output error" in process.stderr, context
            lost = {path for path in before.keys() & expected.keys() if path not in after}
            assert not lost, context
            if "resuming" not in process.stderr:
                assert all(after[path] == before[path] for path in before if "checkpoint" in path.name), (
                    context
                )


def test_a_failed_read_costs_a_resume_nothing(nowag, model, text, fault, work):
    job = ["compress", model, work / "store", "--calib", text, *PRUNE]
    faults.kill_in_mid_block(nowag, fault, job, work / "store")
    (work / "store" / "nowag.lock").unlink()
    assert fail_each_read(nowag, fault, work, job, "store/*.h5") > 100


def test_a_failed_read_lets_no_other_settings_in(nowag, model, text, fault, work):
    job = ["compress", model, work / "store", "--calib", text, *PRUNE]
    nowag(*job)
    assert fail_each_read(nowag, fault, work, [*job, "--sparsity=0.6"], "store/*", status=2) > 20


def test_a_failed_read_keeps_a_choice_and_its_measurement(nowag, model, text, fault, work):
    job = ["compress", model, work / "store", "--calib", text, *PRUNE, "--allocate"]
    nowag(*job)
    (work / "store" / "block-0001.h5").unlink()
    manifest = stores.read_manifest(work / "store")
    stores.forge(
        work / "store",
        manifest | {"complete": False, "shards": manifest["shards"][::2], "checksum": "0" * 16},
    )
    assert fail_each_read(nowag, fault, work, job, "**/[as]*.json", step=3) > 50


def test_a_failed_read_keeps_the_checkpoint_of_statistics(nowag, model, text, fault, work):
    job = ["stats", model, work / "stats.gguf", "--calib", text, *PRUNE[1:]]
    killing = fault("published", 2, work / "stats.gguf.checkpoint")
    nowag(*job, "--checkpoint-every=0", env=killing, status=-signal.SIGKILL)
    (work / "notes.txt").write_text("mine")
    assert fail_each_read(nowag, fault, work, job, "notes.txt") > 20


@pytest.mark.parametrize("name", ["folder", "model.gguf"])
def test_a_failed_read_keeps_an_export(nowag, model, fault, work, name):
    nowag("export", model, work / name)
    fail_each_read(nowag, fault, work, ["export", model, work / name], "**/*.*", step=2)


@pytest.mark.parametrize("kind", ["folder", "store"])
def test_a_failed_read_leaves_nothing_of_a_model_out(nowag, model, fault, work, kind):
    (shutil.copytree(model, work / "folder") / "README.md").write_text("---\nlicense: mit\n---\n")
    nowag("import", work / "folder", work / "store")
    assert (
        fail_each_read(nowag, fault, work, ["export", work / kind, work / "out"], f"{kind}/*", step=7) > 100
    )


@pytest.mark.parametrize("lose", [os.unlink, lambda path: os.truncate(path, 0)])
def test_a_lost_manifest_lets_no_other_settings_in(nowag, model, text, work, lose):
    job = ["compress", model, work / "store", "--calib", text, *PRUNE]
    nowag(*job)
    whole = tree(work)
    lose(work / "store" / "manifest.json")
    before = tree(work)
    stores.assert_refused(nowag, *job, "--sparsity=0.6", saying=["other settings", "--overwrite"])
    assert tree(work) == before
    nowag(*job)
    assert tree(work) == whole


def held_up(nowag, fault, place, flag, *arguments, env=None):
    """Starts a command, which waits before its first change under `place` until `flag` is removed."""
    flag.write_bytes(b"")
    slow = fault("slow", 1, place) | {"FAULT_WHILE": flag} | (env or {})
    process = subprocess.Popen(
        nowag.command(*arguments),
        env=nowag.environment(slow),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    while not flag.read_bytes():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)
    return process


def test_a_job_that_wakes_after_its_successor_writes_nothing(nowag, model, text, fault, work, tmp_path):
    store, flag = work / "store", tmp_path / "flag"
    job = ["compress", model, store, "--calib", text, *PRUNE]
    with held_up(nowag, fault, store / "block", flag, *job) as first:
        first.send_signal(signal.SIGSTOP)
        try:
            (store / "nowag.lock").unlink()  # as a successor on another node does when it ends
            nowag(*job, "--sparsity=0.6", "--overwrite")
            finished = tree(work)
        finally:
            flag.unlink()
            first.send_signal(signal.SIGCONT)
        assert first.wait(60) != 0
    assert tree(work) == finished


def test_a_job_whose_claim_is_gone_commits_no_more_shards(nowag, model, fault, work, tmp_path):
    store, flag = work / "store", tmp_path / "flag"
    with held_up(nowag, fault, store / "block", flag, "import", model, store) as process:
        (store / "nowag.lock").unlink()
        manifest = (store / "manifest.json").read_bytes()
        flag.unlink()
        assert process.wait(60) == 75 and "writes nothing more" in process.stderr.read()
    assert (store / "manifest.json").read_bytes() == manifest and not (store / "block-0001.h5").exists()


@pytest.mark.parametrize("name", ["model.safetensors", "config.json"])
def test_a_model_that_changes_during_a_job_is_noticed(nowag, model, text, fault, work, tmp_path, name):
    copy, flag = shutil.copytree(model, tmp_path / "model"), tmp_path / "flag"
    other = synthetic.write_model(
        tmp_path / "other", synthetic.TINY_LLAMA | {"num_hidden_layers": 2, "rope_theta": 1e3}, seed=1
    )
    with held_up(
        nowag, fault, work / "store" / "rest", flag, "compress", copy, work / "store", "--calib", text, *PRUNE
    ) as process:
        (copy / name).write_bytes((other / name).read_bytes())
        flag.unlink()
        assert process.wait(60) == 1 and f"{name} has changed" in process.stderr.read()
    assert not list(work.glob("store/block-*"))


def test_a_stop_under_overwrite_gives_the_command_that_goes_on(nowag, model, text, fault, work, tmp_path):
    job, flag = ["compress", model, work / "store", "--calib", text, *PRUNE], tmp_path / "flag"
    nowag(*job, "--sparsity=0.6")
    assert "the same command" in nowag(*job, "--overwrite", "--time-limit=1e-9", status=75).stderr
    with held_up(nowag, fault, work / "store" / "rest", flag, *job, "--overwrite") as process:
        process.send_signal(signal.SIGUSR1)
        flag.unlink()
        assert process.wait(60) == 75 and "without --overwrite" in process.stderr.read()
    nowag(*job)


def test_jobs_can_share_a_file_that_they_all_write(nowag, model, text, fault, work, tmp_path):
    shared, flag = work / "sensitivity.json", tmp_path / "flag"
    options = ["--calib", text, *PRUNE, "--allocate", "--sensitivity", shared]
    # The first change is the probe of whether the file can be written, and the second is the rename.
    with held_up(
        nowag, fault, shared, flag, "compress", model, tmp_path / "a", *options, env={"FAULT_AT": 2}
    ) as first:
        assert "is saved" in nowag("compress", model, tmp_path / "b", *options).stderr
        flag.unlink()
        assert first.wait(60) == 0 and "is saved" in first.stderr.read()
    assert list(work.iterdir()) == [shared]


def test_a_dead_jobs_temporary_file_is_removed(nowag, model, text, fault, work):
    job = ["stats", model, work / "stats.gguf", "--calib", text, *runs.WINDOWS]
    nowag(*job, env=fault("kill", 4, work), status=-signal.SIGKILL)
    assert list(work.glob("*.partial"))
    nowag(*job)
    assert list(work.iterdir()) == [work / "stats.gguf"]


@pytest.mark.parametrize("command", ["import", "export"])
def test_every_file_is_synced_through_a_descriptor_that_wrote(nowag, model, fault, work, command):
    log = nowag(command, model, work, env=fault("beegfs", 1, work)).stderr
    assert all(f"synced {path}.partial" in log for path in work.iterdir())
