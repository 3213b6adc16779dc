# A small network on the paper's system, trained in about a minute.
version: 1
network: {layers: 8}
steps: 400
learning_rate: 0.07
scenarios:
  - {model: ray}
  - {model: cluster}
