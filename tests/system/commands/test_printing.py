"""What each command prints for people, against what it prints under --json."""

import json
import re
import shlex
import shutil

import pytest

WINDOWS = ["--samples", 4, "--seq-len", 32]
UNITS = ["B", "KiB", "MiB", "GiB"]


def rows(printed):
    """A label takes 18 columns."""
    return {line[:18].rstrip(): line[19:] for line in printed.splitlines() if line[18:19] == " "}


def size(count):
    unit = (max(count, 1).bit_length() - 1) // 10
    value = count / 1024**unit
    return f"{value:.{0 if unit == 0 else 2 if value < 10 else 1}f} {UNITS[unit]}"


def ranks_row(result):
    return f"{result['ranks']} x {result['threads']}, {result['kernels']} kernels"


def store_rows(result):
    state = "complete" if result["complete"] else "unfinished"
    expected = {
        "blocks": f"{result['blocks_done']} of {result['blocks']}, {state}",
        "bits per weight": f"{result['bits_per_weight']:.3f}",
        "size on disk": f"{size(result['bytes'])} ({result['bytes']} bytes)",
    }
    if worst := max(tensor.get("relative_error", 0) for tensor in result["tensors"]):
        expected["relative error"] = f"{result['relative_error']:.4g} mean, {worst:.4g} worst"
    return expected


@pytest.fixture
def both(nowag, tmp_path):
    """Runs a command twice from the same state. Its output, if it has one, is tmp_path / "out"."""

    def run(*args):
        result = nowag.json(*args)
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        if (tmp_path / "out").exists():
            (tmp_path / "out").unlink()
        return nowag(*args).stdout, result

    return run


@pytest.fixture(scope="module")
def store(nowag, tiny, text, tmp_path_factory):
    path = tmp_path_factory.mktemp("printed") / "store"
    nowag("compress", tiny, path, "--calib", text, *WINDOWS, "--dim", 2)
    return path


@pytest.fixture(params=[True, False], ids=["BOS", "no BOS"])
def with_bos(request, tiny, tmp_path):
    """A model, and whether its tokenizer starts a text with BOS."""
    model = shutil.copytree(tiny, tmp_path / "model")
    (model / "tokenizer_config.json").write_text(json.dumps({"add_bos_token": request.param}))
    return model, request.param


def test_every_command_has_a_test_here(nowag):
    listing = nowag("--help").stdout.split("Commands:\n")[1].split("\n\n")[0]
    tested = {word for name in globals() if name.startswith("test_") for word in name.split("_")}
    assert {line.split()[0] for line in listing.splitlines()} - tested == set()


@pytest.mark.parametrize("command", ["compress", "finetune"])
def test_compress_and_finetune(both, tiny, store, text, tmp_path, command):
    source, options = (tiny, ["--dim", 2]) if command == "compress" else (store, ["--dense", tiny])
    printed, result = both(command, source, tmp_path / "out", "--calib", text, *WINDOWS, *options)
    found = rows(printed)
    # Times and memory differ from run to run.
    phases = [f"  {phase}" for phase in result["seconds"] if phase != "total"]
    assert all(re.fullmatch(r"[\d.]+ s|\d+ min \d+ s", found.pop(label)) for label in ["time", *phases])
    assert re.fullmatch(r"[\d.]+ [MG]iB", found.pop("memory per rank"))
    assert found == store_rows(result) | {"ranks x threads": ranks_row(result)}


def test_import(both, tiny, tmp_path):
    printed, result = both("import", tiny, tmp_path / "out")
    assert rows(printed) == store_rows(result)


def test_info(both, store):
    printed, result = both("info", store, "--verify")
    state, matrices, settings, summary = printed.split("\n\n")
    record = result["record"]
    assert list(rows(state)) == ["state", "made from", "data", "command line", "all runs", "  run 1"]
    assert (rows(state)["state"], rows(state)["made from"]) == ("complete", record["model"])
    assert rows(state)["data"] == "compress: text.txt (4 windows), at 32 tokens a window"
    assert shlex.split(rows(state)["command line"]) == record["command_line"]
    assert [line.split() for line in matrices.splitlines()[1:]] == [
        "{name} {encoding} {shape[0]} x {shape[1]} {relative_error:.5f}".format(**tensor).split()
        for tensor in result["tensors"]
    ]
    assert dict(line.split(None, 1) for line in settings.splitlines()) == {
        key: value if isinstance(value, str) else json.dumps(value)
        for key, value in result["settings"].items()
    }
    assert rows(summary) == store_rows(result) | {"verified": "every shard matches its hash"}


def test_eval_of_a_text(both, with_bos, store, text):
    model, bos = with_bos
    against = ["--against", store] if bos else []
    printed, result = both("eval", model, "--text", text, "--seq-len", 32, "--windows", 3, *against)
    assert result["bos"] == ("once, at the start of the text" if bos else "none")
    rule = "BOS at the start of the text" if bos else "no BOS token"
    protocol = "{windows} windows of {seq_len} tokens, from a text of {text_tokens}".format(**result)
    expected = {"perplexity": f"{result['perplexity']:.4f} ({protocol}; {rule})"}
    if against:
        expected["KL divergence"] = "{kl:.5g} +/- {kl_stderr:.2g} nats a token".format(**result)
        expected["KL by window"] = "median {kl_median_window:.5g}, worst {kl_worst_window:.5g}".format(
            **result
        )
        expected["KL by token"] = f"99th percentile {result['kl_p99']:.5g}"
        expected["top-1 agreement"] = f"{result['top1_agreement']:.2%}"
    assert rows(printed) == expected


def test_eval_of_a_task(both, with_bos, tmp_path):
    model, bos = with_bos
    items = [
        {"goal": f"Step {n}", "sol1": "go", "sol2": "wait " * n, "label": n % 3 % 2} for n in range(1, 8)
    ]
    (tmp_path / "piqa.jsonl").write_text("".join(json.dumps(item) + "\n" for item in items))
    printed, result = both("eval", model, "--task", f"piqa={tmp_path / 'piqa.jsonl'}")
    assert result["task_bos"] == bos
    scores = "{items} {acc:.4f} +/- {acc_stderr:.4f} {acc_norm:.4f} +/- {acc_norm_stderr:.4f}"
    rule = "BOS before each prompt" if bos else "no BOS token"
    assert [" ".join(line.split()) for line in printed.splitlines()[1:]] == [
        f"piqa {scores.format(**result['tasks']['piqa'])}",
        f"average {result['average']:.4f} (zero-shot, {rule})",
    ]


def test_plan(both, tiny):
    printed, result = both("plan", tiny, "--dim", 2, "--ranks", 2, *WINDOWS)
    table, *_, advice = printed.split("\n\n")
    sizes = {
        "memory per rank": "peak_bytes_per_rank",
        "least --memory": "minimum_bytes_per_rank",
        "scratch": "scratch_bytes",
        "checkpoint": "checkpoint_bytes",
        "output": "output_bytes",
        "as a GGUF": "gguf_bytes",
        "disk, at the peak": "disk_bytes",
        "network traffic": "sent_bytes",
    }
    expected = {label: size(result[key]) for label, key in sizes.items()}
    expected |= {"ranks x threads": ranks_row(result), "bits per weight": f"{result['bits_per_weight']:.3f}"}
    expected["file system"] = "10.0 GiB a second, assumed"
    found = rows(table)
    assert set(found) - set(expected) == {"time", *(f"  {phase}" for phase in result["phase_seconds"])}
    assert {label: found[label] for label in expected} == expected
    assert advice.splitlines()[1] == result["sbatch"]


def test_quantize(both, tiny, text, tmp_path):
    options = ["--calib", text, *WINDOWS, "--quants=Q8_0", "--windows=2"]
    printed, result = both("quantize", tiny, tmp_path / "out", *options)
    found, (file,) = rows(printed), result["files"]
    figures = "{bits_per_weight:.2f} {kl:.4g} {top1_agreement:.1%} {perplexity:.4f} {path}".format(**file)
    assert found["Q8_0"].split() == f"{size(file['bytes'])} {figures}".split()
    assert found["dense"].strip() == f"{result['dense_perplexity']:.4f}"
    assert found["scored on"] == "2 windows of 32 tokens"


def test_stats(both, tiny, text, tmp_path):
    printed, result = both("stats", tiny, tmp_path / "out", "--calib", text, *WINDOWS)
    assert rows(printed) == {
        "wrote": str(tmp_path / "out"),
        "size": size(result["bytes"]),
        "statistics": "{matrices} matrices, from {windows} windows of {seq_len} tokens".format(**result),
    }


@pytest.mark.parametrize("command", ["export", "report"])
def test_export_and_report(both, store, tmp_path, command):
    printed, result = both(command, store, tmp_path / "out")
    assert rows(printed) == {"wrote": str(tmp_path / "out"), "size": size(result["bytes"])}


def test_generate(nowag, shared):
    command = ["generate", shared / "models" / "stories260K", "--prompt", "Once upon", "--tokens", 12]
    process, result = nowag(*command), nowag.json(*command)
    assert process.stdout == result["text"] + "\n"
    assert f"{result['tokens']} tokens, " in process.stderr


def test_tokenize(both, tiny, text):
    printed, result = both("tokenize", tiny, "--text", text)
    assert json.loads(printed) == result == [256, *text.read_bytes()]


def test_distill(both, store, tiny, text, tmp_path):
    printed, result = both("distill", store, tmp_path / "out", "--dense", tiny, "--calib", text, *WINDOWS)
    change = (
        f"from a KL divergence of {result['kl_before']:.4g} to {result['kl_after']:.4g}, on held-out windows"
    )
    assert (store_rows(result) | {"distilled": change}).items() <= rows(printed).items()
