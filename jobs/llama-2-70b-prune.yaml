include: [parts/llama-2.yaml, parts/prune.yaml]
model: Llama-2-70b-hf
output: llama-2-70b-prune
