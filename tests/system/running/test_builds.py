"""Ranks whose builds differ."""

import shutil
import socket
import subprocess

from conftest import ROOT


def revision(root):
    return subprocess.check_output(["sh", root / "src" / "sweep" / "revision"]).strip()


def refusal(nowag, tiny, store, *other):
    """Of a job whose last two ranks are started by `other`."""
    arguments = ["import", tiny, store]
    line = nowag(*arguments, ":", "-n", 2, *other, *arguments, ranks=2, status=2, timeout=120).stderr
    host = socket.gethostname()
    assert line.count(f"the builds of rank 0 on {host} and rank 2 on {host} differ") == 1
    assert "2 ranks differ" in line
    assert not store.exists()
    return line


def test_other_sources_are_refused(nowag, tiny, tmp_path):
    other, ours = tmp_path / "nowag", revision(ROOT)
    shutil.copy(nowag.path, other)
    assert ours in other.read_bytes(), "the program is older than its sources"
    other.write_bytes(other.read_bytes().replace(ours, b"f" * len(ours)))
    line = refusal(nowag, tiny, tmp_path / "store", other)
    assert f"{ours.decode()}' against '" in line and "compiler" not in line


def test_another_library_is_refused(nowag, tiny, tmp_path):
    source = b'const char *bli_info_get_version_str(void) { return "99.1"; }'
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "blis.so"], input=source, check=True
    )
    line = refusal(nowag, tiny, tmp_path / "store", "env", f"LD_PRELOAD={tmp_path}/blis.so", nowag.path)
    assert "differ: BLIS '" in line and "against '99.1'" in line


def test_the_revision_follows_the_sources_and_needs_no_git(tmp_path):
    for folder in ("src", "include"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "meson.build", tmp_path)
    assert revision(tmp_path) == revision(ROOT)
    with open(tmp_path / "src" / "base" / "status.h", "a") as header:
        header.write("\n")
    assert revision(tmp_path) != revision(ROOT)
