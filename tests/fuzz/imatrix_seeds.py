import sys
from pathlib import Path

import numpy as np
from imatrix_files import write_dat, write_gguf

squares = {"blk.0.attn_q.weight": np.ones(4, "f4"), "blk.0.ffn_down.weight": np.ones(9, "f4")}
write_gguf(Path(sys.argv[1], "gguf"), squares, tokens=64)
write_dat(Path(sys.argv[1], "dat"), squares, tokens=64)
