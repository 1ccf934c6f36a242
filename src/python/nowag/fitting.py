"""Fits a transformers model, before it has weights, to the tensors of a store or a packed folder."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
import transformers

from nowag.layers import AdaptableLinear, GroupedLinear, PackedEmbedding, PackedLinear, TiedHead
from nowag.manifest import Record, StoreError
from nowag.split_layers import Experts, GateAndUp, JoinedEmbedding

# The parameters in which transformers 5 stacks experts, and our layers for the matrices that make each.
STACKED_LAYERS = {
    "gate_up_proj": ("gate_proj", "up_proj"),
    "up_proj": ("up_proj",),
    "down_proj": ("down_proj",),
}

# Our names for the layers that `split_layers` makes, and for a model built without its towers.
OWN_RENAMINGS = {
    r"\.shared_mlp\.(gate|up)_proj\.": r".shared_mlp.input_linear.\1_proj.",
    r"\.shard_(\d+)\.weight$": r".\1.weight",
    r"^language_model\.": "",
    r"^model\.language_model\.": "model.",
}

Renaming = Callable[[str], str]


def split_layers(model: transformers.PreTrainedModel, shapes: Mapping[str, Sequence[int]]) -> None:
    """Gives a layer of its own to each matrix that a store holds apart."""
    for path, module in list(model.named_modules()):
        if isinstance(getattr(getattr(module, "experts", None), "down_proj", None), torch.nn.Parameter):
            module.experts = Experts(module.experts)
        if path.endswith(".shared_mlp"):
            module.input_linear = GateAndUp(module.input_linear)
        if hasattr(module, "ngram_embedding"):
            stem = path[path.index("layers.") :] + ".ngram_embedding.shard_"
            parts = {
                int(name.partition(stem)[2].partition(".")[0]): shapes[name]
                for name in shapes
                if stem in name
            }
            if parts:
                module.ngram_embedding = JoinedEmbedding(
                    torch.nn.Embedding(*parts[part], device="meta") for part in sorted(parts)
                )


def renamed_by(transform: Any, name: str) -> str:
    return str(transform.rename_source_key(name)[0])


def list_renamings(model: transformers.PreTrainedModel) -> list[Renaming]:
    """What transformers itself does to the names of this family's checkpoints, in order."""
    try:
        from transformers.conversion_mapping import get_model_conversion_mapping
        from transformers.core_model_loading import WeightConverter
    except ImportError:  # before version 5
        mapping = getattr(model, "_checkpoint_conversion_mapping", {})
        return [partial(re.sub, pattern, replacement) for pattern, replacement in mapping.items()]
    renamings: list[Renaming] = []
    for transform in get_model_conversion_mapping(model, add_legacy=False):
        if not isinstance(transform, WeightConverter):
            renamings.append(partial(renamed_by, transform))
            continue
        layers = STACKED_LAYERS.get(transform.target_patterns[0].rstrip("$").rpartition(".")[2], ())
        for source, layer in zip(transform.source_patterns, layers, strict=False):
            matrix = source.rpartition("*")[2]
            renamings.append(partial(re.sub, rf"(\.experts\.\d+){matrix}", rf"\1.{layer}.weight"))
    return renamings


def find_target(
    name: str, prefix: str, renamings: list[Renaming], wanted: Mapping[str, object]
) -> str | None:
    """The model's name for a tensor of the store. None for one that it has no use for."""
    for rename in [str, *renamings]:
        name = rename(name)
        for target in (name, f"{prefix}.{name}", name.removeprefix(f"{prefix}.")):
            if target in wanted:
                return target
    return None


def pack_layer(model: transformers.PreTrainedModel, path: str, record: Record, dtype: torch.dtype) -> str:
    """Returns the path of the module that holds the arrays."""
    replaced = model.get_submodule(path)
    layer: torch.nn.Module
    if hasattr(replaced, "n_groups"):
        layer, inner = GroupedLinear(PackedLinear(record, dtype), replaced.n_groups), ".packed"
    elif isinstance(replaced, torch.nn.Embedding):
        layer, inner = PackedEmbedding(PackedLinear(record, dtype), replaced), ".table"
    else:
        layer, inner = AdaptableLinear(record, dtype), ""
        layer.bias = replaced.bias
    parent, _, child = path.rpartition(".")
    setattr(model.get_submodule(parent), child, layer)
    return path + inner


def tie_to_packed_table(model: transformers.PreTrainedModel) -> None:
    """Callers such as lm-evaluation-harness call tie_weights(), which can only share a plain parameter."""
    if model.get_output_embeddings() is not None:
        model.set_output_embeddings(TiedHead(model.get_input_embeddings().table))
    stop_tying(model)


def stop_tying(model: transformers.PreTrainedModel) -> None:
    if hasattr(model, "all_tied_weights_keys"):
        model.all_tied_weights_keys, model._tied_weights_keys = {}, None
    else:  # before version 5
        model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = False


def find_tables(model: transformers.PreTrainedModel) -> tuple[str, str]:
    """The names of the embedding's weights and the head's. A model may lack the second."""
    names = {id(module): f"{path}.weight" for path, module in model.named_modules()}
    return names[id(model.get_input_embeddings())], names.get(id(model.get_output_embeddings()), "")


def fit_model(
    model: transformers.PreTrainedModel,
    shapes: Mapping[str, Sequence[int]],
    records: Mapping[str, Record],
    dtype: torch.dtype,
) -> dict[str, str]:
    """`shapes` has every tensor as the source model had it, and `records` those that are packed.

    Returns the model's name for each dense tensor that it has a use for, and for each packed one the path of
    its PackedLinear. Raises StoreError if a tensor is missing or has another shape.
    """
    renamings = list_renamings(model)
    renamings += [partial(re.sub, pattern, ours) for pattern, ours in OWN_RENAMINGS.items()]
    split_layers(model, shapes)
    wanted, prefix = model.state_dict(), model.base_model_prefix
    # The rest are buffers of old checkpoints, towers, or DeepSeek's prediction block.
    targets = {name: target for name in shapes if (target := find_target(name, prefix, renamings, wanted))}
    embedding, head = find_tables(model)
    tables = [name for name, target in targets.items() if target in (embedding, head)]
    is_tied = model.config.tie_word_embeddings and len(tables) == 1
    if is_tied:
        targets[tables[0]] = embedding
    elif model.config.tie_word_embeddings and any(name in records for name in tables):
        stop_tying(model)

    # Towers are optional, and a head for another task, such as a classifier's, is the user's to train.
    text_model = embedding.rsplit(".", 2)[0] + "." if embedding.count(".") > 1 else ""
    own = [name for name in wanted if name.startswith(text_model) or name == head]
    absent = set(own) - {*targets.values(), head if is_tied else ""} - dict(model.named_buffers()).keys()
    if absent:
        raise StoreError(f"it lacks tensor {min(absent)}")
    for name, target in targets.items():
        if tuple(shapes[name]) != wanted[target].shape:
            raise StoreError(
                f"tensor {name} is {[*shapes[name]]}, and the config calls for {[*wanted[target].shape]}"
            )
        if name in records:
            if not target.endswith(".weight"):
                raise StoreError(f"tensor {name} is packed, but is no layer's weights")
            targets[name] = pack_layer(model, target.removesuffix(".weight"), records[name], dtype)
    if is_tied and tables[0] in records:
        tie_to_packed_table(model)
    return targets


def source_shape(record: Record) -> Sequence[int]:
    shape: list[int] = record["shape"]
    return shape[::-1] if record.get("transposed") else shape
