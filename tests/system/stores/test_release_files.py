"""Files that version 0.1.0 made or read still work. optin/test_release.py runs that version itself."""

import json
import shutil

import pytest
from stores import GOLDEN, contents, digests, package, read_manifest

RELEASE = GOLDEN / "release"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


def run_job(nowag, store, **options):
    return nowag("compress", "model", store, "--job", "job.yaml", "--json", cwd=RELEASE, **options)


def test_its_statistics_prune_the_same_weights(nowag, tmp_path):
    nowag("compress", RELEASE / "model", tmp_path, "--stats", RELEASE / "stats.gguf", "--method", "prune")
    store = package.Store(tmp_path)
    assert digests({name: store.read(name) for name in store.tensors}) == EXPECTED["pruned_from_stats"]


def test_its_job_file_means_the_same(nowag, tmp_path):
    result = json.loads(run_job(nowag, tmp_path).stdout)
    assert result["settings"] == EXPECTED["settings"]
    assert {tensor["name"]: tensor["encoding"] for tensor in result["tensors"]} == EXPECTED["encodings"]
    scores = nowag.json("eval", tmp_path, "--job", "job.yaml", cwd=RELEASE)
    assert (scores["windows"], scores["seq_len"]) == (2, 16)


@pytest.mark.sanitize
@pytest.mark.parametrize("ranks", [1, 2])
def test_its_half_done_job_is_finished(nowag, tmp_path, ranks):
    store = shutil.copytree(RELEASE / "half-done", tmp_path / "store")
    kept = {shard["file"]: (store / shard["file"]).read_bytes() for shard in read_manifest(store)["shards"]}
    assert list(kept) == ["block-0000.h5", "rest.h5"]
    log = run_job(nowag, store, ranks=ranks).stderr
    resumed = "resuming from the checkpoint" in log
    assert resumed != any("warning" in line and "checkpoint" in line for line in log.splitlines()), log
    assert nowag.json("info", store, "--verify")["complete"]

    run_job(nowag, tmp_path / "undisturbed")
    found, expected = contents(store), contents(tmp_path / "undisturbed") | kept
    assert found.keys() == expected.keys()
    # What the old run computed may differ in its last bits from what this CPU would.
    for name in expected.keys() - {"manifest.json", "block-0001.h5" if resumed else ""}:
        assert found[name] == expected[name], name
