"""Read nowag stores into NumPy, and run them in transformers without unpacking."""

from nowag.encodings import Dense, Quantized, Sparse
from nowag.manifest import StoreError
from nowag.model import load_model, load_tokenizer
from nowag.store import Store

__all__ = ["Dense", "Quantized", "Sparse", "Store", "StoreError", "load_model", "load_tokenizer"]
