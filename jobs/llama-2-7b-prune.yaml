include: [parts/llama-2.yaml, parts/prune.yaml]
model: Llama-2-7b-hf
output: llama-2-7b-prune
