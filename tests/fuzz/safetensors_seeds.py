import json
import sys
from pathlib import Path

import numpy as np
import synthetic

folder = Path(sys.argv[1])
tensors = {"matrix": np.ones((3, 2)), "vector": np.ones(4), "cube": np.ones((1, 2, 2)), "empty": np.ones(0)}
for dtype in synthetic.STORED_TYPES:
    synthetic.write_safetensors(folder / dtype, tensors, dtype)
index = {"metadata": {"total_size": 56}, "weight_map": dict.fromkeys(tensors, "part.safetensors")}
(folder / "index").write_text(json.dumps(index))
