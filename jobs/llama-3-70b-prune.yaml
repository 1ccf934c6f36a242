include: [parts/llama-3.yaml, parts/prune.yaml]
model: Meta-Llama-3-70B
output: llama-3-70b-prune
