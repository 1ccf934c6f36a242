# A job file as version 0.1.0 read it. Its paths are relative to this folder.
include: windows.yaml
model: model
method: vq
bits: 2
dim: 2
iterations: 20
init: kmeans++
schedule: fast
normalize: both
seed: 3
checkpoint_every: 15m
memory: 1G
threads: 1
text: ../text.txt
windows: 2
matrices:
  - {match: "*.mlp.*", method: prune, sparsity: "2:4"}
  - {match: "*.o_proj.*", bits: 3, dim: 1}
  - {match: "*.1.self_attn.k_proj.*", method: dense}
