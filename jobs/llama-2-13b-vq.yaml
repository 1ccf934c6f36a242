include: [parts/llama-2.yaml, parts/vq.yaml]
model: Llama-2-13b-hf
output: llama-2-13b-vq
