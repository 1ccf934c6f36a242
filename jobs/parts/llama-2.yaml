# The paper's calibration for Llama 2. Its text is a sample of RedPajama; give yours with --calib.
samples: 128
seq-len: 4096
# The paper calibrates in floating point. Give --precision f32 for that, or to go on with a store begun so.
precision: int8
