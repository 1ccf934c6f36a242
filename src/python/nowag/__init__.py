"""Read nowag stores into NumPy, and run them in transformers without unpacking."""

from nowag.encodings import Blocks, Dense, Integers, Quantized, Sparse
from nowag.manifest import StoreError
from nowag.model import load_model, load_tokenizer
from nowag.store import Store

__all__ = [
    "Blocks",
    "Dense",
    "Integers",
    "Quantized",
    "Sparse",
    "Store",
    "StoreError",
    "load_model",
    "load_tokenizer",
]
