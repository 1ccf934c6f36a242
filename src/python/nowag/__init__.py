"""Run nowag models in transformers, read stores into NumPy, and prepare conversations for calibration.

Importing this lets `from_pretrained` load a packed folder.
"""

from nowag.chat import chat_ids
from nowag.encodings import Blocks, Dense, Integers, Quantized, Scheme, Sparse
from nowag.files import DataError
from nowag.manifest import StoreError
from nowag.model import load_model, load_tokenizer
from nowag.registration import register
from nowag.store import Store

__all__ = [
    "Blocks",
    "DataError",
    "Dense",
    "Integers",
    "Quantized",
    "Scheme",
    "Sparse",
    "Store",
    "StoreError",
    "chat_ids",
    "load_model",
    "load_tokenizer",
]

register()
