# The paper's calibration for Llama 2. Its text is a sample of RedPajama; give yours with --calib.
samples: 128
seq-len: 4096
