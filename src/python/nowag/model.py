"""A store as a transformers model. torch and transformers are imported on first use."""

from __future__ import annotations

import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from nowag.encodings import Quantized, Sparse
from nowag.manifest import StoreError
from nowag.store import Store

if TYPE_CHECKING:
    import torch
    import transformers

TORCH_TYPES = {"F32": "float32", "F16": "float16", "BF16": "bfloat16"}


def as_store(store: Store | str | os.PathLike[str]) -> Store:
    return store if isinstance(store, Store) else Store(store)


def build_without_weights(store: Store) -> transformers.PreTrainedModel:
    """Parameters take no memory, while buffers such as the RoPE frequencies are computed as usual."""
    import torch
    import transformers

    def to_meta(_: torch.nn.Module, __: str, parameter: torch.nn.Parameter) -> torch.nn.Parameter:
        return parameter if parameter.is_meta else torch.nn.Parameter(parameter.to("meta"))

    config = transformers.AutoConfig.for_model(**json.loads(store.side_file("config.json")))
    config.name_or_path = str(store.path)
    hook = torch.nn.modules.module.register_module_parameter_registration_hook(to_meta)
    try:
        model = transformers.AutoModelForCausalLM.from_config(config)
    finally:
        hook.remove()
    if "generation_config.json" in store.side_files:
        settings = json.loads(store.side_file("generation_config.json"))
        model.generation_config = transformers.GenerationConfig.from_dict(settings)
    return model


def load_model(
    store: Store | str | os.PathLike[str], dtype: torch.dtype | None = None
) -> transformers.PreTrainedModel:
    """A causal language model, in evaluation mode, whose compressed linear layers stay packed.

    It computes in `dtype`, by default float32 as `nowag eval` does.
    """
    import torch

    from nowag.layers import QuantizedLinear, SparseLinear

    store, dtype = as_store(store), dtype or torch.float32
    model = build_without_weights(store)
    wanted = dict(model.named_parameters(remove_duplicate=False))
    dense = {}
    for name, record in store.tensors.items():
        target = name if name in wanted else f"{model.base_model_prefix}.{name}"
        if target not in wanted:  # a buffer of an old checkpoint
            continue
        if record["encoding"] == "dense":
            dense[target] = torch.from_numpy(store.read(name)).to(dtype).contiguous()
            continue
        weights = store.read_packed(name)
        layer: QuantizedLinear | SparseLinear
        if isinstance(weights, Quantized):
            layer = QuantizedLinear(weights)
        else:
            assert isinstance(weights, Sparse)
            layer = SparseLinear(weights, getattr(torch, TORCH_TYPES[record["dtype"]]))
        path = target.removesuffix(".weight")
        layer.register_parameter("bias", model.get_submodule(path).bias)
        parent, _, child = path.rpartition(".")
        setattr(model.get_submodule(parent), child, layer)
    model.load_state_dict(dense, strict=False, assign=True)
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    if model.config.tie_word_embeddings and (embedding.weight.is_meta or head.weight.is_meta):
        embedding.weight = head.weight = head.weight if embedding.weight.is_meta else embedding.weight
    missing = [name for name, parameter in model.named_parameters() if parameter.is_meta]
    if missing:
        raise StoreError(f"{store.path} lacks tensor {missing[0]}")
    return model.requires_grad_(False).eval()


def load_tokenizer(store: Store | str | os.PathLike[str]) -> transformers.PreTrainedTokenizerBase:
    import transformers

    store = as_store(store)
    with tempfile.TemporaryDirectory() as folder:
        for name in store.side_files:
            Path(folder, name).write_bytes(store.side_file(name))
        return transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
