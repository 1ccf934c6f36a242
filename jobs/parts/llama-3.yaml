# Llama 3 is calibrated as Llama 2 is, at its longer context.
include: llama-2.yaml
seq-len: 8192
