"""Models as they come from the hub, by name and with all their files, and as they go back with a card."""

import json
import math
import shutil

import gguf_files
import pytest
import runs
import stores
import synthetic

NAME, COMMIT, OLDER = "acme/Tiny_Llama-1.0", "1f" * 20, "ab" * 20
CARD = "---\nlanguage: en\nlicense: 'apache-2.0'  # a comment\nbase_model: acme/Parent\n---\nlicense: other\n"


@pytest.fixture
def repository(tiny, tmp_path):
    """As huggingface_hub lays it out: links into blobs. The older revision has only its config."""
    folder = tmp_path / "home" / "hub" / "models--acme--Tiny_Llama-1.0"
    shutil.copytree(tiny, folder / "blobs")
    (folder / "blobs" / "README.md").write_text(CARD)
    for commit, pattern, reference in ((COMMIT, "*", "main"), (OLDER, "*.json", "refs/pr/1")):
        (folder / "snapshots" / commit).mkdir(parents=True)
        for blob in (folder / "blobs").glob(pattern):
            (folder / "snapshots" / commit / blob.name).symlink_to(f"../../blobs/{blob.name}")
        (folder / "refs" / reference).parent.mkdir(parents=True, exist_ok=True)
        (folder / "refs" / reference).write_text(commit)
    return folder


@pytest.fixture
def cached(repository, tmp_path):
    return {
        "env": {"HF_HOME": tmp_path / "home", "HF_HUB_CACHE": "", "HUGGINGFACE_HUB_CACHE": ""},
        "cwd": tmp_path,
    }


@pytest.fixture
def model(tiny, tmp_path):
    return shutil.copytree(tiny, tmp_path / "model")


@pytest.mark.sanitize
def test_a_name_is_found_wherever_the_cache_is(nowag, tiny, text, cached, tmp_path):
    expected = runs.perplexity(nowag, tiny, text)
    for name in (NAME, f"{NAME}@main", f"{NAME}@{COMMIT}", f"{NAME}@{COMMIT[:8]}"):
        assert runs.perplexity(nowag, name, text, **cached) == expected
    elsewhere = {"HF_HOME": "nowhere", "HF_HUB_CACHE": "~/home/hub", "HOME": tmp_path}
    assert runs.perplexity(nowag, NAME, text, env=elsewhere, ranks=2) == expected
    assert nowag.json("eval", tiny, "--text", text, "--windows=1", "--against", NAME, **cached)["kl"] == 0
    assert nowag.json("plan", f"{NAME}@refs/pr/1", "--typical-core", **cached)["output_bytes"] > 0


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("Qwen/Qwen3-8B", "hf download Qwen/Qwen3-8B"),
        (f"{NAME}@v2", f"hf download {NAME} --revision v2"),
        (f"{NAME}@{OLDER}", f"hf download {NAME} --revision {OLDER}"),
        ("acme/x; rm -rf y", "or a store"),
        (f"{NAME}@../../x", "or a store"),
    ],
)
def test_a_name_that_is_not_there_gets_its_download_line(nowag, cached, name, line):
    assert nowag("import", name, "store", status=2, **cached).stderr.strip().endswith(line)


@pytest.mark.parametrize("home", ["$BASE/home", "${BASE}/home", "~/$PART"])
def test_variables_in_the_caches_place_are_expanded(nowag, cached, tmp_path, home):
    cached["env"] |= {"HF_HOME": home, "BASE": tmp_path, "HOME": tmp_path, "PART": "home"}
    nowag("import", NAME, "store", **cached)


def test_an_output_under_the_name_does_not_hide_it(nowag, cached):
    assert nowag.json("import", NAME, f"{NAME}/store", **cached) == nowag.json(
        "import", NAME, f"{NAME}/store", **cached
    )


def test_a_folder_of_that_name_wins(nowag, tiny, text, cached, tmp_path):
    other = runs.edited(
        tiny,
        tmp_path / NAME,
        lambda tensors: tensors.update({"lm_head.weight": 2 * tensors["lm_head.weight"]}),
    )
    assert (
        runs.perplexity(nowag, NAME, text, **cached)
        == runs.perplexity(nowag, other, text)
        != runs.perplexity(nowag, tiny, text)
    )


@pytest.mark.sanitize
def test_the_card_has_the_base_model_its_licence_the_settings_and_the_scores(
    nowag, text, cached, repository, tmp_path
):
    nowag("import", NAME, "dense", **cached)
    nowag("compress", "dense", "store", "--calib", text, *runs.WINDOWS, "--mix=Q4_K_M", **cached)
    scores = nowag(
        "eval", "store", "--text", text, "--windows=2", "--against=dense", "--json", **cached
    ).stdout
    shutil.rmtree(repository)
    (tmp_path / "stories.json").write_text(scores, encoding="utf-16")
    nowag("export", "store", "folder", **cached)
    card = tmp_path / "folder" / "README.md"
    assert "None were given" in card.read_text()
    nowag("export", "store", "folder", "--scores=stories.json", **cached)
    _, head, body = card.read_text().split("---\n", 2)
    assert f'base_model: "{NAME}"\nlicense: "apache-2.0"\n' in head
    for fact in (
        NAME,
        COMMIT,
        "apache-2.0",
        "| mix | Q4_K_M |",
        f"| stories | perplexity | {json.loads(scores)['perplexity']:.5g} |",
        f"| stories | its standard error over windows | {json.loads(scores)['kl_stderr']:.5g} |",
        f"| stories | KL divergence of the median window | {json.loads(scores)['kl_median_window']:.5g} |",
        f"| stories | KL divergence of the worst window | {json.loads(scores)['kl_worst_window']:.5g} |",
        f"| stories | KL divergence, 99th percentile of tokens | {json.loads(scores)['kl_p99']:.5g} |",
    ):
        assert fact in body
    nowag("export", "store", "model.gguf", "--card=model.md", "--scores=stories.json", **cached)
    assert (tmp_path / "model.md").read_text().endswith(body)
    assert gguf_files.keys(tmp_path / "model.gguf")["general.license"] == "apache-2.0"


def test_scores_must_be_of_the_model_and_against_its_origin(nowag, tiny, text, tmp_path):
    store, scores = tmp_path / "store", tmp_path / "scores.json"
    export = ["export", store, tmp_path / "folder", "--scores", scores]
    nowag("compress", tiny, store, "--calib", text, *runs.WINDOWS, "--method=prune")
    for models, cause in (
        ([tiny], "scores of another model"),
        ([store, "--against", store], "divergence from another"),
    ):
        scores.write_text(nowag("eval", *models, "--text", text, "--windows=1", "--json").stdout)
        stores.assert_refused(nowag, *export, saying=[cause])
    assert not (tmp_path / "folder").exists()
    scores.write_text('{"perplexity": 5, "windows": 1, "seq_len": 8}')
    assert "does not name its model" in nowag(*export, "--quiet").stderr


@pytest.mark.parametrize(
    "listed", ["[mit, 'cc-by-4.0']", "[\n  mit, # code\n  cc-by-4.0\n]", "\n  - mit # code\n  - cc-by-4.0"]
)
def test_every_licence_of_a_list_is_kept(nowag, model, tmp_path, listed):
    (model / "README.md").write_text(f"---\nlicense: {listed}\nlicense_name:\ntags:\n- other\n---\n")
    nowag("import", model, tmp_path / "store")
    nowag("export", tmp_path / "store", tmp_path / "m.gguf", "--card", tmp_path / "card.md")
    card = (tmp_path / "card.md").read_text()
    assert 'license:\n- "mit"\n- "cc-by-4.0"\npipeline_tag' in card and "model's, mit, cc-by-4.0\n" in card
    assert gguf_files.keys(tmp_path / "m.gguf")["general.license"] == "mit,cc-by-4.0"


@pytest.mark.parametrize("name", ["tuned.safetensors", "tuned.safetensors.index.json"])
def test_the_config_may_name_the_weights(nowag, tiny, model, text, tmp_path, name):
    tensors = synthetic.read_safetensors(model)
    (model / "model.safetensors").rename(model / "tuned.safetensors")
    synthetic.write_safetensors(
        model / "model.safetensors", {key: 2 * array for key, array in tensors.items()}, "bf16"
    )
    gguf_files.change_json(
        model / "tuned.safetensors.index.json", weight_map=dict.fromkeys(tensors, "tuned.safetensors")
    )
    gguf_files.change_json(model / "config.json", transformers_weights=name)
    nowag("export", model, tmp_path / "folder")
    assert runs.perplexity(nowag, tmp_path / "folder", text) == runs.perplexity(nowag, tiny, text)
    for bad in ("../tuned.safetensors", "adapter_model.bin", 3):
        gguf_files.change_json(model / "config.json", transformers_weights=bad)
        stores.assert_refused(nowag, "import", model, tmp_path / "store", saying=["transformers_weights"])


def test_the_last_of_two_keys_wins_in_a_models_files(nowag, tiny, model, text, tmp_path):
    earlier = {"config.json": '"hidden_size": 1', "tokenizer.json": '"model": {"vocab": {}}'}
    (model / "generation_config.json").write_text('{"eos_token_id": 1, "eos_token_id": 257}')
    for name, member in earlier.items():
        (model / name).write_text("{" + member + "," + (model / name).read_text()[1:])
    nowag("generate", model, "--prompt=a", "--tokens=1")
    nowag("export", model, tmp_path / "folder", "--dtype=f32")
    assert runs.perplexity(nowag, model, text) == runs.perplexity(nowag, tiny, text)


def test_an_edited_card_and_other_files_are_never_overwritten(nowag, tiny, tmp_path):
    nowag("export", tiny, tmp_path / "folder", "--base-model=acme/Other")
    card = tmp_path / "folder" / "README.md"
    card.write_text(edited := card.read_text() + "My own words.\n")
    assert "acme/Other" in edited
    assert (
        "has been edited" in nowag("export", tiny, tmp_path / "folder", "--dtype=f32", "--overwrite").stderr
    )
    assert card.read_text() == edited
    job = ["export", tiny, tmp_path / "model.gguf"]
    stores.assert_refused(nowag, *job, "--card", tiny / "config.json", saying=["never overwritten"])
    stores.assert_refused(
        nowag, *job, "--card", tmp_path / "card.md", "--scores", tiny / "config.json", saying=["no scores"]
    )
    stores.assert_refused(nowag, *job, "--base-model=a/b", saying=["--card"])
    assert not (tmp_path / "model.gguf").exists()


def test_text_from_the_model_stays_text_in_the_card(nowag, model, text, tmp_path):
    hostile = "<img src=x onerror=y> [a](http://b.example) www.c.example `d` | *e* \x1b"
    (model / "README.md").write_text(
        f'---\r\nlicense:\r\n- other\r\nlicense_name: "{hostile}"\r\nlicense_link: javascript:f()\r\n---\r\n'
    )
    job = stores.write_job(tmp_path / "job.yaml", {"*[<q|>]_proj*": {"method": "dense"}})
    nowag(
        "compress", model, tmp_path / "store", "--calib", text, *runs.WINDOWS, "--method=prune", "--job", job
    )
    nowag("export", tmp_path / "store", tmp_path / "folder")
    card = (tmp_path / "folder" / "README.md").read_text()
    assert 'license: "other"\npipeline_tag' in card and "&#60;img src=x onerror=y&#62;" in card
    assert not any(part in card for part in ("<", "[", "`", "*", "\x1b", "://", "www.", "javascript", "q|"))


def test_an_adapter_is_pointed_out(nowag, model, text, tmp_path):
    for name in ("adapter_config.json", "adapter_model.safetensors"):
        (model / name).write_text("{}")
    process = nowag(
        "compress",
        model,
        tmp_path / "store",
        "--calib",
        text,
        *runs.WINDOWS,
        "--method=prune",
        "--quiet",
        ranks=2,
    )
    assert process.stderr.count("NOT applied") == 1 and "merge_and_unload" in process.stderr
    (model / "model.safetensors").unlink()
    stores.assert_refused(nowag, "import", model, tmp_path / "other", saying=["adapter", "merge_and_unload"])


def test_what_a_loader_needs_is_carried_over_and_the_rest_is_listed(nowag, model, tmp_path):
    nowag("import", model, tmp_path / "before")
    needed = ["preprocessor_config.json", "processor_config.json", "modeling_tiny.py", "spiece.model"]
    for name in (*needed, "pytorch_model.bin", "quantize_config.json", "trainer_state.json"):
        (model / name).write_text(f"# {name}")
    (model / "onnx").mkdir()
    listed = nowag("import", model, tmp_path / "store").stderr
    assert f"{model}: onnx/, pytorch_model.bin, quantize_config.json, trainer_state.json\n" in listed
    nowag("export", tmp_path / "store", tmp_path / "folder")
    assert [(tmp_path / "folder" / name).read_text() for name in needed] == [f"# {name}" for name in needed]
    assert not (tmp_path / "folder" / "quantize_config.json").exists()
    nowag("import", model, tmp_path / "before")  # a store that lacks them still resumes


@pytest.mark.sanitize
def test_json_as_python_writes_it(nowag, tiny, model, text, tmp_path):
    odd = {
        "limit": [0.0, math.inf, -math.inf],
        "huge": 10**30,
        "word": "NaN",
        "cut": "a \ud83d \U0001f431 \\ud83d",
    }
    for name in ("config.json", "tokenizer_config.json", "generation_config.json"):
        known = json.loads((model / name).read_text()) if (model / name).exists() else {}
        (model / name).write_text(json.dumps(known | odd | {"temperature": math.nan}))
    assert runs.perplexity(nowag, model, text) == runs.perplexity(nowag, tiny, text)
    nowag("generate", model, "--prompt=a", "--tokens=1")
    assert "no usable number" in nowag("export", model, tmp_path / "model.gguf").stderr
    nowag("export", model, tmp_path / "folder", "--dtype=f32")
    config = json.loads((tmp_path / "folder" / "config.json").read_text())
    assert {key: config[key] for key in odd} == odd | {"cut": "a \ufffd \U0001f431 \\ud83d"}
    assert math.isnan(config["temperature"])
    gguf_files.change_json(model / "config.json", rope_theta=math.inf)
    assert "rope_theta" in nowag("plan", model, status=2).stderr
