# The setting that we recommend: the paper's format and size, fitted to the full input covariance.
include: llama-2-70b-vq.yaml
output: llama-2-70b-vq-refine
refine: true
schedule: fast
