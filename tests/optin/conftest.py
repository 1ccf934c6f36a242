"""The checks against PyTorch and transformers use the fixtures of the system tests."""

from system.conftest import gpt2, nowag, shared, text, tiny

__all__ = ["gpt2", "nowag", "shared", "text", "tiny"]
