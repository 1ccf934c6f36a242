include: [parts/llama-3.yaml, parts/prune.yaml]
model: Meta-Llama-3-8B
output: llama-3-8b-prune
