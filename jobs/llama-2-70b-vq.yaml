include: [parts/llama-2.yaml, parts/vq-70b.yaml]
model: Llama-2-70b-hf
output: llama-2-70b-vq
