"""nowag report, as a browser sees it."""

import html
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import stores
import synthetic

HOSTILE = "<img src=x onerror=\"document.title='hit'\">&amp;'"

# Headless Chromium has no window as narrow as a phone, so the page is measured in frames.
PROBE = """<!DOCTYPE html><pre></pre>%s<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    page.querySelector("details").open = true;
    const all = selector => [...page.querySelectorAll(selector)];
    return {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      title: page.title,
      text: page.body.innerText,
      scripts: all("script, [onerror], [href], [src]:not([src^='data:'])").length,
      pictures: all("img").map(picture => picture.naturalWidth),
      curves: all("polyline").map(curve => curve.points.length),
      label_height: Math.min(...all("svg text").map(label => label.getBoundingClientRect().height)),
    };
  }));
</script>"""


def browse(page, folder):
    """What the page looks like at 360 and at 1280 pixels."""
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    content = html.escape(page.read_text())
    frames = "".join(
        f'<iframe width={width} height=800 srcdoc="{content}"></iframe>' for width in (360, 1280)
    )
    probe = folder / "probe.html"
    probe.write_text('<meta charset="utf-8">' + PROBE % frames)
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    command = ["chromium", *options, f"--user-data-dir={folder / 'profile'}", "--dump-dom", probe.as_uri()]
    dump = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dump, re.DOTALL)[1]))


def compress(nowag, model, store, text, *options):
    quick = ["--calib", text, "--samples", 2, "--seq-len", 32, "--threads", 1]
    return nowag.json("compress", model, store, *quick, *options)


@pytest.fixture(scope="module")
def store(nowag, tiny, text, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "store"
    compress(nowag, tiny, path, text, "--dim", 2, "--iterations", 5)
    return path


def test_eighty_blocks_and_hostile_names_in_a_browser(nowag, text, tmp_path):
    config = {**synthetic.TINY_LLAMA, "num_hidden_layers": 80, "hidden_size": 32, "intermediate_size": 48}
    model = synthetic.write_model(tmp_path / f"model{HOSTILE}", config)
    text = shutil.copy(text, tmp_path / f"text{HOSTILE}")
    store, page = tmp_path / (HOSTILE + "w" * 100), tmp_path / "page.html"
    info = compress(nowag, model, store, text, "--dim", 2, "--iterations", 3)
    scores = nowag.json("eval", store, "--text", text, "--seq-len", 16, "--windows", 1, "--against", model)
    file = tmp_path / f"scores{HOSTILE}.json"
    file.write_text(json.dumps(scores | {"tasks": {f"task{HOSTILE}": {"acc": 0.5}}}))
    assert nowag.json("report", store, page, "--dense", model, "--scores", file)["pictures"] == 8
    opening = [
        model.name,
        f"{text.name} (2 windows)",
        "On disk",
        f"KL divergence on {file.stem}\n{scores['kl']:.4g}",
        f"Perplexity on {file.stem}\n{scores['perplexity']:.4g}",
        f"task{HOSTILE}",
        "Mean relative error",
    ]
    for view in browse(page, tmp_path):
        assert view["overflow"] == 0 and view["scripts"] == 0
        assert view["title"] == store.name and store.name in view["text"]
        assert f"{info['bits_per_weight']:.2f}" in view["text"] and "K-means convergence" in view["text"]
        assert all(tensor["name"] in view["text"] for tensor in info["tensors"])
        assert len(view["pictures"]) == 8 and min(view["pictures"]) >= 32
        assert view["curves"][:7] == [80] * 7 and len(view["curves"]) == 14
        assert view["label_height"] >= 11
        places = [view["text"].index(words) for words in opening]
        assert places == sorted(places) and str(tmp_path) not in view["text"]


@pytest.mark.sanitize
def test_the_figures_are_those_of_info(nowag, store, tiny, tmp_path):
    page = tmp_path / "page.html"
    assert nowag.json("report", store, page, "--dense", tiny)["bytes"] == page.stat().st_size
    content = page.read_text()
    for tensor in nowag.json("info", store)["tensors"]:
        assert f"{tensor['name']}</td><td>{100 * tensor['relative_error']:.2f}%</td>" in content
    assert str(store.parent) not in content


def test_normalization_takes_out_an_outlier_column(nowag, tiny, text, tmp_path):
    model = shutil.copytree(tiny, tmp_path / "model")
    tensors = synthetic.read_safetensors(model)
    weights = tensors["model.layers.0.self_attn.q_proj.weight"]
    weights[:, 5] *= 64
    tensors["model.layers.0.mlp.down_proj.weight"][:] = 0
    synthetic.write_safetensors(model / "model.safetensors", tensors)
    compress(nowag, model, tmp_path / "store", text, "--method", "prune")
    nowag("report", tmp_path / "store", tmp_path / "page.html", "--dense", model)

    normalized = weights / np.linalg.norm(weights, axis=0)
    normalized /= np.linalg.norm(normalized, axis=1, keepdims=True)
    peaks, reaches = [], []
    for matrix in (weights, normalized):
        points = matrix[:, :60].reshape(-1, 6)
        points = points - points.mean(axis=0)
        projected = points @ np.linalg.svd(points, full_matrices=False).Vh[:2].T
        peaks.append(abs(matrix).max() / np.sqrt((matrix**2).mean()))
        reaches.append(abs(projected).max() / projected[:, 0].std())
    content = (tmp_path / "page.html").read_text()
    figures = [float(figure) for figure in re.findall(r"([\d.]+)(?:× the| standard)", content)]
    assert figures == pytest.approx([*peaks, *reaches, 0, 0, 0, 0], abs=0.06)


def test_an_unfinished_store_with_hostile_records(nowag, store, tmp_path):
    forged = shutil.copytree(store, tmp_path / "store")
    manifest = stores.read_manifest(forged)
    manifest["complete"], manifest["settings"][HOSTILE] = False, [HOSTILE]
    manifest["shards"] = [shard for shard in manifest["shards"] if shard["file"] == "block-0000.h5"]
    layers = [tensor for tensor in manifest["shards"][0]["tensors"] if "notes" in tensor]
    layers[0]["name"] = layers[0]["notes"]["kind"] = HOSTILE
    layers[1]["notes"].update(history=[[1e300, -1e300], "text", []], loss_before=0, loss_after=1e308)
    layers[2]["notes"]["relative_error"] = HOSTILE
    stores.forge(forged, manifest)
    nowag("report", forged, tmp_path / "page.html")
    content = (tmp_path / "page.html").read_text()
    assert "unfinished" in content and "has stopped" in content and "1 of 3" in content
    assert "<img" not in content and f"</i>{HOSTILE}</td>" in html.unescape(content)


def test_a_tuned_store_shows_its_losses(nowag, store, tiny, text, tmp_path):
    options = ["--calib", text, "--samples", 4, "--seq-len", 16, "--epochs", 1, "--threads", 1]
    nowag("finetune", store, tmp_path / "tuned", "--dense", tiny, *options)
    nowag("report", tmp_path / "tuned", tmp_path / "page.html", "--dense", tiny)
    assert (tmp_path / "page.html").read_text().count("<title>after tuning at") == 3


def test_an_imported_store(nowag, tiny, tmp_path):
    nowag("import", tiny, tmp_path / "store")
    assert nowag.json("report", tmp_path / "store", tmp_path / "page.html", "--dense", tiny)["pictures"] == 8
    assert not re.search(r"\b(nan|inf)\b", re.sub('base64,[^"]*', "", (tmp_path / "page.html").read_text()))


def test_another_dense_model_is_refused_by_name(nowag, store, tmp_path):
    other = synthetic.write_model(tmp_path / "other", synthetic.TINY_LLAMA, seed=1)
    assert str(other) in nowag("report", store, tmp_path / "page.html", "--dense", other, status=2).stderr
    assert not (tmp_path / "page.html").exists()


def test_only_reports_are_replaced_unasked(nowag, store, tmp_path):
    page = tmp_path / "page.html"
    page.write_text("my thesis")
    assert "--overwrite" in nowag("report", store, page, status=2).stderr
    assert page.read_text() == "my thesis"
    nowag("report", store, page, "--overwrite")
    first = page.read_bytes()
    nowag("report", store, page)
    assert page.read_bytes() == first
    for output in (store / "manifest.json", tmp_path, tmp_path / "no" / "page.html"):
        assert str(output) in nowag("report", store, output, "--overwrite", status=2).stderr


def test_the_opening_has_the_job_s_own_scores_or_says_that_there_are_none(nowag, store, tiny, text, tmp_path):
    def opening(model):
        nowag("report", model, tmp_path / "page.html")
        return (tmp_path / "page.html").read_text().split("<section>")[0]

    assert "not scored" in opening(store)
    refined = compress(nowag, tiny, tmp_path / "refined", text, "--type", "Q4_0", "--refine")
    assert f"held-out text</dt><dd>{refined['held_out']['kl']:.4g}<" in opening(tmp_path / "refined")
    options = ["--dense", tiny, "--calib", text, "--samples", 4, "--seq-len", 16, "--threads", 1]
    distilled = nowag.json("distill", tmp_path / "refined", tmp_path / "distilled", *options)
    assert f"held-out text</dt><dd>{distilled['kl_after']:.4g}<" in opening(tmp_path / "distilled")
    (tmp_path / "other.json").write_text(json.dumps(nowag.json("eval", tiny, "--text", text, "--windows", 1)))
    other = ["--scores", tmp_path / "other.json"]
    stores.assert_refused(nowag, "report", store, tmp_path / "page.html", *other, saying=["another model"])
