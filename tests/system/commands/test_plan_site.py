"""`plan` for a site: what it asks Slurm for is there, and its line says what the user said."""

import json
import os
import random
import re
import shlex
import subprocess

import pytest

MIB = 1 << 20
SITE = ["--cores-per-node=48", "--memory-per-node=192G", "--max-time=24h", "--typical-core"]
COMMANDS = {
    "compress": [[], ["--refine", "--schedule=fast"], ["--mix=Q4_K_M", "--refine"], ["--method=prune"]],
    "quantize": [["--quants=VQ2,Q4_K_M,Q8_0"]],
    "distill": [[]],
    "finetune": [[], ["--method=prune"]],
    "stats": [[]],
    "eval": [["--windows=64"]],
}
CONFIGS = ["Meta-Llama-3-70B", "Llama-2-13b-hf", "Qwen3-8B", "Mixtral-8x7B-v0.1", "gemma-2-2b"]

SCONTROL = "#!/bin/sh\necho 'PartitionName=big MaxNodes=6 MaxTime=1-12:00:00 MinNodes=2 {}'\n"
SINFO = "#!/bin/sh\nprintf '2 16 8000 1 16\\n30 96 190000 2 24\\n4 256 999000 2 64\\n'\n"


def asked(plan):
    """The options of sbatch itself."""
    words = shlex.split(plan["sbatch"])
    script = next(at for at, word in enumerate(words) if word.endswith(".sbatch"))
    return dict(word[2:].split("=", 1) for word in words[1:script])


def minutes(clock):
    hours, rest, _ = map(int, clock.split(":"))
    return 60 * hours + rest


def assert_within(plan, cores, mebibytes, limit):
    request = asked(plan)
    together, memory = int(request["ntasks-per-node"]), int(request["mem"].rstrip("M"))
    assert together * int(request["cpus-per-task"]) <= cores
    assert int(request["ntasks"]) == together * int(request["nodes"]) == plan["ranks"]
    # The job takes nine tenths of what Slurm grants as its budget.
    assert plan["peak_bytes_per_rank"] * together == plan["bytes_per_node"] <= 0.9 * memory * MIB
    assert memory <= mebibytes
    assert minutes(request["time"]) <= limit
    assert (plan["requeues"] + 1) * 60 * minutes(request["time"]) > plan["seconds"]
    assert int(request.get("export", "=20").split("=")[-1]) >= plan["requeues"]
    assert int(request.get("signal", "@600").split("@")[-1]) < 60 * minutes(request["time"])
    assert plan["core_hours"] == pytest.approx(plan["ranks"] * plan["threads"] * plan["seconds"] / 3600)


@pytest.mark.parametrize("seed", range(30))
def test_no_plan_passes_a_sites_limits_and_a_small_site_is_told_the_least(nowag, shared, seed):
    draw = random.Random(seed)
    command = list(COMMANDS)[seed % len(COMMANDS)]
    job = [shared / "configs" / f"{draw.choice(CONFIGS)}.json", "--command", command, "--typical-core"]
    job += draw.choice(COMMANDS[command]) + draw.choice([[], [f"--nodes={draw.randint(1, 20)}"]])
    cores = draw.choice([4, 14, 48, 128])
    site = {"memory-per-node": int(2 ** draw.uniform(9.5, 17)), "max-time": int(2 ** draw.uniform(0, 11))}

    def planned(site):
        limits = [f"--memory-per-node={site['memory-per-node']}M", f"--max-time={site['max-time']}m"]
        return nowag("plan", *job, f"--cores-per-node={cores}", *limits, "--json", status=None)

    for _ in site:
        process = planned(site)
        if process.returncode == 0:
            break
        name, least = re.search(r"least that works is --([a-z-]+) (\d+)[Mm]", process.stderr).groups()
        assert process.returncode == 2 and int(least) > site[name]
        assert f"--{name} {least}" in planned(site | {name: int(least) - 1}).stderr
        site[name] = int(least)
    else:
        process = planned(site)
    assert process.returncode == 0, process.stderr
    assert_within(json.loads(process.stdout), cores, *site.values())


def test_the_table_has_the_plan_among_its_neighbours(nowag, shared):
    job = ["plan", shared / "configs" / "Meta-Llama-3-70B.json", "--refine", *SITE]
    plan = nowag.json(*job, "--nodes=3")
    assert [choice["nodes"] for choice in plan["choices"]][:4] == [1, 2, 3, 4]
    assert plan["choices"][2] == {key: plan[key] for key in plan["choices"][2]}
    assert plan["download_bytes"] == 2 * 70_553_706_496  # its card's parameters, in bf16
    row = f"3 {plan['ranks']} x {plan['threads']} {plan['seconds'] / 3600:.2f} "
    (marked,) = (line for line in nowag(*job, "--nodes=3").stdout.splitlines() if "<-" in line)
    assert " ".join(marked.split()).startswith(row)
    chosen = nowag.json(*job, "--max-time=6h")
    fewer = [choice for choice in chosen["choices"] if choice["nodes"] < chosen["nodes"]]
    assert chosen["requeues"] == 0 and 1.3 * fewer[-1]["seconds"] > 5.5 * 3600


def test_a_compressions_job_file_names_the_store_to_train(nowag, tiny, tmp_path):
    (tmp_path / "job.yaml").write_text("output: made\ndim: 2\n")
    job = ["plan", tiny, "--job", tmp_path / "job.yaml", "--typical-core"]
    assert f" {tiny} made " in nowag.json(*job)["sbatch"]
    assert f" distill made OUT --dense {tiny} " in nowag.json(*job, "--command=distill")["sbatch"]
    assert f" stats {tiny} FILE " in nowag.json(*job, "--command=stats")["sbatch"]


def fake(folder, **scripts):
    for name, script in scripts.items():
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    return {"PATH": f"{folder}:{os.environ['PATH']}"}


@pytest.mark.sanitize
@pytest.mark.parametrize(
    ("limit", "mebibytes"), [("MaxMemPerNode=UNLIMITED", 190000), ("MaxMemPerCPU=200", 19200)]
)
def test_a_partition_is_planned_by_its_commonest_nodes(nowag, shared, tmp_path, limit, mebibytes):
    env = fake(tmp_path, scontrol=SCONTROL.format(limit), sinfo=SINFO)
    job = [
        "plan",
        shared / "configs" / "Meta-Llama-3-70B.json",
        "--refine",
        "--partition=big",
        "--typical-core",
    ]
    plan = nowag.json(*job, env=env)
    assert_within(plan, 96, mebibytes, 36 * 60)
    assert [choice["nodes"] for choice in plan["choices"]] == [2, 4, 6]
    assert plan["ranks_per_node"] * plan["threads"] == 48
    assert int(asked(plan)["cpus-per-task"]) == 2 * plan["threads"]
    assert plan["sbatch"].endswith(f" --threads={plan['threads']}")
    assert "from 2 to 6" in nowag(*job, "--nodes=7", env=env, status=2).stderr


def test_a_partition_needs_slurm_unless_the_site_is_given(nowag, tiny, tmp_path):
    job = ["plan", tiny, "--dim=2", "--partition=big"]
    assert "--cores-per-node" in nowag(*job, env={"PATH": tmp_path}, status=2).stderr
    assert asked(nowag.json(*job, *SITE, env={"PATH": tmp_path}))["partition"] == "big"


@pytest.mark.sanitize
def test_the_users_words_stay_text(nowag, tiny, tmp_path):
    word = "it's $(touch hit) `touch hit`;\n\x1b[0m *"
    names = [f"--account={word}", f"--partition={word}", f"--calib={word}"]
    printed = nowag("plan", tiny / "config.json", "--dim=2", *SITE, *names, "--", f"-{word}", cwd=tmp_path)
    env = os.environ | fake(tmp_path, sbatch="#!/bin/sh\nprintf '%s\\0' \"$@\"\n")
    line = printed.stdout.splitlines()[-1]
    words = subprocess.check_output(["bash", "-c", line], env=env, cwd=tmp_path, text=True).split("\0")
    assert {*names, f"./-{word}", f"--job-name=nowag--{word}"} <= set(words)
    assert not (tmp_path / "hit").exists()


def test_absent_paths_are_warned_of_beside_a_bare_config(nowag, tiny, text, tmp_path):
    job = ["plan", tiny / "config.json", "--dim=2", "--typical-core"]
    there = [
        tmp_path / "store",
        "--calib",
        text,
        "--calib",
        text.parent / "*.txt",
        "--scratch",
        tmp_path / "new",
    ]
    assert "does not exist" not in nowag(*job, *there).stderr
    absent = ["no/store", "--calib=a.txt", "--calib=b/**/*.json", "--checkpoint-dir=c/kept"]
    warnings = [
        line for line in nowag(*job, *absent, cwd=tmp_path).stderr.splitlines() if "not exist" in line
    ]
    for warning, path in zip(warnings, ["no/store", "a.txt", "b/**/*.json", "c/kept"], strict=True):
        assert path in warning


@pytest.mark.parametrize("command", ["finetune", "stats", "eval"])
def test_each_commands_line_runs_within_the_planned_memory(nowag, tiny, text, tmp_path, command):
    windows = (
        ["--text", text, "--windows=4"] if command == "eval" else ["out", "--calib", text, "--samples=4"]
    )
    model = tiny
    if command == "finetune":
        model, windows = tmp_path / "store", [*windows, "--dense", tiny, "--epochs=1"]
        nowag("compress", tiny, model, "--method=prune", "--calib", text, "--samples=2")
    plan = nowag.json("plan", model, *windows, "--command", command, "--cores-per-node=1", cwd=tmp_path)
    words = shlex.split(plan["sbatch"])
    arguments = words[words.index(command) :]
    assert ("--checkpoint-dir=." in arguments) == (command == "eval")
    least = plan["minimum_bytes_per_rank"]
    refusal = nowag(*arguments, "--threads=1", f"--memory={least - MIB}", cwd=tmp_path, status=2).stderr
    assert f"--memory {least // MIB}M" in refusal
    nowag(*arguments, "--threads=1", f"--memory={least}", cwd=tmp_path)
