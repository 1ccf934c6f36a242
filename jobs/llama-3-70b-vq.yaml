include: [parts/llama-3.yaml, parts/vq-70b.yaml]
model: Meta-Llama-3-70B
output: llama-3-70b-vq
