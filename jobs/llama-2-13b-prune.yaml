include: [parts/llama-2.yaml, parts/prune.yaml]
model: Llama-2-13b-hf
output: llama-2-13b-prune
