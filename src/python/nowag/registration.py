"""Registers our quantizer with transformers, without the seconds that importing PyTorch takes: if
transformers has not loaded its quantizers yet, that is awaited."""

import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

AWAITED = "transformers.quantizers.auto"


def has_quantizers() -> bool:
    """Whether transformers loads weights in the way that ours builds on, as it does from version 5."""
    return importlib.util.find_spec("transformers.core_model_loading") is not None


def register_now() -> None:
    # Under way if that module's own imports led here.
    if "nowag.quantizer" not in sys.modules and has_quantizers():
        importlib.import_module("nowag.quantizer")


class LoaderThatRegisters(importlib.abc.Loader):
    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        register_now()


class Watcher(importlib.abc.MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != AWAITED:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, Watcher))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec:
            spec.loader = LoaderThatRegisters(spec.loader)
        return spec


def register() -> None:
    if AWAITED in sys.modules:
        register_now()
    else:
        sys.meta_path.insert(0, Watcher())
