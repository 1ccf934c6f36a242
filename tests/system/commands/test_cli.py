"""The command line and job files, as a user meets them."""

import json
import os
import re
import resource
import shlex
import subprocess

import pytest
from conftest import ROOT

SMALL = ["--samples", 4, "--seq-len", 32]
JOB = "# Façade\nmethod: prune\nsparsity: 2:4\nsamples: 4\nseq-len: 32\n"


def commands(nowag):
    listing = nowag("--help").stdout.split("Commands:\n")[1].split("\n\n")[0]
    return [line.split()[0] for line in listing.splitlines()]


def test_the_manual_has_every_command_and_option(nowag):
    manual = (ROOT / "docs" / "usage.md").read_text()
    assert len(commands(nowag)) == 13
    for command in commands(nowag):
        assert f"`nowag {command} " in manual
        for option in re.findall(r"^  (--[a-z-]+)", nowag(command, "--help").stdout, re.MULTILINE):
            assert re.search(f"`{option}[ `]", manual), option


def test_completion_offers_commands_options_and_choices(nowag):
    def offered(*words):
        script = f"""source {shlex.quote(str(nowag.path.parent / "src/cli/nowag.bash"))}
            COMP_WORDS=(nowag {shlex.join(words)}) COMP_CWORD={len(words)}
            _nowag; echo "${{COMPREPLY[@]}}" """
        return subprocess.check_output(["bash", "-c", script], text=True).split()

    assert offered("ex") == ["export"]
    assert offered("info", "--ve") == ["--verify", "--version"]
    assert offered("compress", "--pick", "") == offered("compress", "--pick", "=") == ["random", "first"]
    assert offered("compress", "some/pa") == []


def test_ranks_speak_once(nowag):
    assert re.fullmatch(r"nowag \d+\.\d+\.\d+\n", nowag("--version", ranks=2).stdout)
    refusal = nowag("compress", "--methd", "vq", ranks=2, status=2)
    assert refusal.stderr.count("did you mean --method?") == 1
    assert refusal.stdout == ""


def test_hostile_words_stay_text(nowag):
    assert "\x1b" not in nowag("info", "--\x1b[2J", status=2).stderr


def test_a_failed_write_of_the_result_is_an_error(nowag, tiny, text):
    reading, closed_pipe = os.pipe()
    os.close(reading)
    with open("/dev/full", "w") as full, open(closed_pipe, "w") as pipe:
        for sink in (full, pipe):
            command = nowag.command("tokenize", tiny, "--text", text)
            process = subprocess.run(command, stdout=sink, stderr=subprocess.PIPE, text=True, check=False)
            assert process.returncode == 1
            assert "cannot write to standard output" in process.stderr


@pytest.mark.sanitize
def test_a_job_file_serves_plan_compress_and_eval(nowag, tiny, text, tmp_path):
    store, job = tmp_path / "store", tmp_path / "my job.yaml"
    job.write_text(
        f"{JOB}model: {tiny}\noutput: {store}\ncalib: {text}\ntext: {text}\nwindows: 2\n"
        "matrices:\n"
        "  - {match: '*.mlp.*', method: vq, dim: 2}\n"
        "  - {match: '*.0.mlp.down_proj.*', method: dense}\n"
    )
    plan = nowag.json("plan", "--job", job, "--ranks", 2, "--threads", 1)
    words = shlex.split(plan["sbatch"])
    assert words[:3] == ["sbatch", "--ntasks=2", "--cpus-per-task=1"]
    assert f"--job={job}" in words
    assert "--ranks=2" not in words

    table = nowag("compress", "--job", job, ranks=2).stdout
    for label in ("bits per weight", "size on disk", "relative error", "time"):
        assert len(re.findall(f"^{label} ", table, re.MULTILINE)) == 1
    encodings = {tensor["name"]: tensor["encoding"] for tensor in nowag.json("info", store)["tensors"]}
    assert encodings["model.layers.0.self_attn.q_proj.weight"] == "sparse"
    assert encodings["model.layers.1.mlp.down_proj.weight"] == "vq"
    assert encodings["model.layers.0.mlp.down_proj.weight"] == "dense"
    assert re.search(r"1\.mlp\.down_proj\.weight +vq +64 x 160 +0\.\d+", nowag("info", store).stdout)
    assert "(2 windows of 32 tokens" in nowag("eval", store, "--job", job).stdout


def test_job_files_as_people_save_them(nowag, tiny, text, tmp_path):
    store = tmp_path / "store"
    nowag("compress", tiny, store, "--calib", text, "--method", "prune", "--sparsity", "2:4", *SMALL)
    windows = JOB.replace("\n", "\r\n")
    variants = [
        (windows.encode("utf-8-sig"), []),
        (windows.encode("utf-16"), []),
        (JOB.encode("cp1252"), ["--encoding", "windows-1252"]),
        (JOB.upper().replace("-", "_").replace("\n", "  \n\n").encode(), []),
        (json.dumps({"method": "prune", "sparsity": "2:4", "samples": 4, "seq_len": 32}).encode(), []),
    ]
    # The finished store would refuse any other settings.
    for content, options in variants:
        (tmp_path / "job.yaml").write_bytes(content)
        result = nowag.json(
            "compress", tiny, store, "--calib", text, "--job", tmp_path / "job.yaml", *options
        )
        assert result["complete"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param("calib: " + "[" * 200_000, "nesting", id="nesting"),
        pytest.param("a: &a x\ncalib: [" + "*a," * 50_000 + "]", "aliases", id="aliases"),
        pytest.param("calib: [" + "a," * 50_000 + "]", "4096 items", id="items"),
        pytest.param("#" * 300_000, "job.yaml", id="size"),
        pytest.param("include: [job.yaml, job.yaml]", "include each other", id="includes"),
    ],
)
def test_job_files_past_a_limit_are_refused_in_little_memory(nowag, tmp_path, content, cause):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (256 << 20, 256 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (1, 1))

    (tmp_path / "job.yaml").write_text(content)
    assert cause in nowag("compress", "--job", tmp_path / "job.yaml", status=2, preexec_fn=cap).stderr


def test_an_option_of_another_method_is_pointed_out(nowag, tiny, text, tmp_path):
    process = nowag("compress", tiny, tmp_path / "s", "--calib", text, "--method=wanda", "--dim=2", *SMALL)
    assert "--dim has no effect with --method wanda" in process.stderr


def test_the_ready_jobs_are_valid(nowag, tmp_path):
    jobs = sorted((ROOT / "jobs").glob("*.yaml"))
    assert len(jobs) == 13
    for job in jobs:
        message = nowag("compress", "--job", job, "--calib", "text", status=2, cwd=tmp_path).stderr
        assert re.search(r"nowag: .*Llama-[23]-\d+[bB]", message), "only the model is missing"
        assert "no effect" not in message
