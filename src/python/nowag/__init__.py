"""Read nowag stores into NumPy, run them in transformers, and prepare conversations for calibration."""

from nowag.chat import chat_ids
from nowag.encodings import Blocks, Dense, Integers, Quantized, Sparse
from nowag.files import DataError
from nowag.manifest import StoreError
from nowag.model import load_model, load_tokenizer
from nowag.store import Store

__all__ = [
    "Blocks",
    "DataError",
    "Dense",
    "Integers",
    "Quantized",
    "Sparse",
    "Store",
    "StoreError",
    "chat_ids",
    "load_model",
    "load_tokenizer",
]
